"""The tables of the ADJUST paper (Zeegers et al. 2022). Run `python -m experiments.paper --help`."""

"""Naming where the beam hardens: the materials and the scanner's uncertain parameters, fitted together.

Rays are pooled into blocks (`blocks`) and the object is cut into uniform parts (`segments`). The model is
linearised about a fit to each block (`linearised`), which leaves a small regression of the parts' spectra
on the entries and the scanner's errors (`mixtures`). `fit` repeats these until nothing moves.
"""

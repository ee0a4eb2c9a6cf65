# Energies and the source's photons on any scale, or an export of SpekPy, SpekCalc, XCIST or MC-GPU.
kind: file
path: ???

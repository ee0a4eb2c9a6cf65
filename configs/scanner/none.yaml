# No model of the scanner: the groups spectrum and detector describe the channels, and are taken to be exact.
kind: none

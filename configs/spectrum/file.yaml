# CSV, TSV or xlsx with two columns: energy, and the source's photons on any scale.
kind: file
path: ???

# A table with energies or bin numbers first, then one column per material. See docs/tables.md.
kind: file
path: ???  # a file; or a folder, a pattern or a list, as for one file of NIST's per material
unit: null  # of the values: cm^2/g, 1/mm, 1/cm or the like, where the file does not say
scale: 1.0  # multiplies every entry
encoding: null  # code page of a file that is not Unicode, as in cp1251; null is Windows-1252

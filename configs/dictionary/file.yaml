# CSV, TSV or xlsx: a header, energies or bin numbers first, then one column per material.
kind: file
path: ???
unit: null  # of the values: cm^2/g, 1/mm or 1/cm; null leaves the maps in multiples of each column
scale: 1.0  # multiplies every entry
encoding: null  # code page of a file that is not Unicode, as in cp1251; null is Windows-1252

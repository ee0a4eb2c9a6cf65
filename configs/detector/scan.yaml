# The channels are those of the scan that is read.
energies: null  # keV at the centres of the first and the last of evenly spaced narrow channels
channels: null  # how many of those there are
edges: null  # keV between wide bins, in place of the two keys above
resolution: null  # keV, full width at half maximum of a Gaussian response
response: null  # or a file with the chance of each recorded energy (row) for each true one (column)
response_step: 1.0  # row and column n of that file, counted from 1, stand for n times this many keV
keep: null  # simulate only this many channels: the dictionary's most independent ones

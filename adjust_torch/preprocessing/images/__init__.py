"""Corrections of bins that are already reconstructed, as (channels, slices, rows, columns) arrays.

While they are worked on, a value that is missing holds a mark: `PADDING`, `CEILING`, or NaN if it is masked.
"""

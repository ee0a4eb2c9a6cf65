# For a scan that is read from a file.
name: null

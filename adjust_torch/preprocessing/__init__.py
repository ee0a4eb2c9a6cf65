"""Corrections of arrays, and the checks that ask for them. Nothing here knows of files."""

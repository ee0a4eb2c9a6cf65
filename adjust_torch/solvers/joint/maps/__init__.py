"""The descent that finds the maps of the named materials."""

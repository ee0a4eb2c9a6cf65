"""The default solver for scans that are too large for one memory, or shared among several processes."""

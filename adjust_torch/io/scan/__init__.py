"""From what a reader finds to sinograms with their geometry: axes, angles and channels."""

from adjust_torch.io.scan.counts import Counts, read_counts
from adjust_torch.io.scan.options import DataOptions, GeometryOptions
from adjust_torch.io.scan.source import Scan, ScanSource, open_scan, read_scan

__all__ = [
    "Counts",
    "DataOptions",
    "GeometryOptions",
    "Scan",
    "ScanSource",
    "open_scan",
    "read_counts",
    "read_scan",
]

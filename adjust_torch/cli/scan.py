"""The scan that the groups `data` and `geometry` describe."""

from typing import TYPE_CHECKING

from adjust_torch.cli.settings import Config, reading_options, scan_path
from adjust_torch.errors import InputError
from adjust_torch.io.scan import ScanSource, open_scan

if TYPE_CHECKING:
    from adjust_torch.io.images import ImageSource


def open_configured_scan(data: Config, geometry: Config) -> "ScanSource | ImageSource":
    if "arc_degrees" in geometry:
        raise InputError(
            "That geometry=NAME describes a simulation. Drop it: a scan's beam is parallel, or a fan or cone "
            "if you set geometry.source_origin, geometry.source_detector and geometry.detector_spacing."
        )
    if data.get("domain") == "images":
        from adjust_torch.io.images import open_images

        return open_images(scan_path(data), geometry=geometry, **reading_options(data))
    return open_scan(scan_path(data), geometry=geometry, **reading_options(data))

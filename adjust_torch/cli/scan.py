"""The scan that the groups `data` and `geometry` describe."""

from adjust_torch.cli.settings import Config, reading_options, scan_path
from adjust_torch.errors import InputError
from adjust_torch.io.images import ImageSource, open_images
from adjust_torch.io.scan import ScanSource, open_scan


def open_configured_scan(data: Config, geometry: Config) -> ScanSource | ImageSource:
    if "arc_degrees" in geometry:
        raise InputError(
            "That geometry=NAME describes a simulation. Drop it: a scan's beam is parallel, or a fan or cone "
            "if you set geometry.source_origin, geometry.source_detector and geometry.detector_spacing."
        )
    opener = open_images if data["domain"] == "images" else open_scan
    return opener(scan_path(data), geometry=geometry, **reading_options(data))

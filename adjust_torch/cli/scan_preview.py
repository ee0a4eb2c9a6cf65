"""A quick picture of one detector row: its sinogram, a reconstruction, and its mean spectrum."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.atomic import atomic_path
from adjust_torch.io.scan import Scan
from adjust_torch.io.scan.geometry import centre_column
from adjust_torch.projectors import Projector


def draw_preview(scan: Scan, path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"The preview {path} must end in .png, .pdf or .svg.")
    geometry = _plane(scan.geometry)
    sinograms = scan.filled().reshape(-1, *geometry.sinogram_shape)
    sinogram = sinograms.mean(0)
    figure = Figure(figsize=(13 if len(sinograms) > 1 else 9.5, 4.2), layout="constrained")
    left, middle, *right = figure.subplots(1, 3 if len(sinograms) > 1 else 2)

    left.imshow(sinogram.numpy(), cmap="gray", aspect="auto")
    title = "Sinogram, mean of the channels"
    if scan.mask is not None:
        share = scan.mask.reshape(sinograms.shape).float().mean(0).numpy()
        red = np.broadcast_to([1.0, 0.2, 0.1], (*share.shape, 3))
        left.imshow(np.dstack([red, np.sqrt(share)]), aspect="auto")
        title += "\nred: masked (faint: in few channels)"
    left.axvline(
        centre_column(geometry), color="tab:cyan", linewidth=0.8, linestyle="--", label="rotation axis"
    )
    left.legend(loc="upper right")
    left.set(title=title, xlabel="detector column", ylabel="view")

    image = Projector(geometry).fbp(sinogram).numpy()
    lowest, highest = np.percentile(image, [1, 99.8])
    shown = middle.imshow(image, cmap="gray", vmin=lowest, vmax=highest)
    figure.colorbar(shown, label="attenuation per unit length", shrink=0.85)
    middle.set(title="Filtered back projection", xlabel="column", ylabel="row")

    for axes in right:
        positions = np.arange(len(sinograms)) if scan.energies is None else scan.energies
        axes.plot(positions, sinograms.mean((1, 2)).numpy(), marker=".")
        axes.set(title="Mean log attenuation", xlabel="channel" if scan.energies is None else "energy (keV)")
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    with atomic_path(path, overwrite) as temporary:
        figure.savefig(temporary, dpi=110)


def _plane(geometry: Geometry) -> Geometry:
    """The 2D geometry of a volume's central row."""
    values = geometry.to_dict() | {
        "shape": geometry.shape[-2:],
        "detectors": geometry.detector_shape[-1],
        "pixel_size": geometry.pixel_sizes[-2:],
        "detector_spacing": geometry.detector_spacings[-1],
        "detector_offset": geometry.detector_offsets[-1],
    }
    return Geometry.from_dict(values | {"beam": str(values["beam"]).replace("cone", "fan")})

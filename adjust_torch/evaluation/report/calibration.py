"""The page about a calibration from slabs: how well the scanner fits them, and what it was found to be."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from adjust_torch.evaluation import calibration_figures as drawn
from adjust_torch.evaluation.figures import png
from adjust_torch.evaluation.report.pictures import address
from adjust_torch.evaluation.report.templates import filled

if TYPE_CHECKING:
    from adjust_torch.physics.scanner.calibration import SlabCalibration


def render_calibration(record: "SlabCalibration", notes: Sequence[str] = ()) -> str:
    """The page as text. `notes` say what was read and assumed."""
    figures = {
        "slabs": drawn.slabs_figure(record),
        "pixels": drawn.pixel_fit_figure(record),
        "response": drawn.response_figure(record.scanner),
        "own": drawn.own_numbers_figure(record.scanner),
    }
    worst = record.residual.abs().max(0)
    slabs = [
        {
            "content": record.slabs.describe(slab),
            "attenuation": record.measured[:, slab].aminmax(),
            "residual": 100 * float(record.residual[channel, slab]),
            "channel": channel,
            "is_outlier": slab in record.outliers,
        }
        for slab, channel in enumerate(worst.indices.tolist())
    ]
    good = ~record.is_broken
    by_pixel, noise = (
        float(one[:, good].square().mean().sqrt()) for one in (record.by_pixel, record.noise_by_pixel)
    )
    return filled(
        "calibration.html",
        record=record,
        slabs=slabs,
        by_pixel=by_pixel,
        noise=noise,
        plots={name: address(png(figure)) for name, figure in figures.items()},
        notes=notes,
    )

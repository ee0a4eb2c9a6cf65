"""One HTML page that holds everything about a result. It has no script and loads nothing from elsewhere."""

import base64
import io
from collections.abc import Mapping, Sequence
from importlib.resources import files

import numpy as np
import PIL.Image
from jinja2 import Environment, StrictUndefined
from matplotlib.colors import to_hex
from torch import Tensor

from adjust_torch.evaluation import figures
from adjust_torch.evaluation.digits import three_digits
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.geometry import Geometry
from adjust_torch.physics import Dictionary
from adjust_torch.solvers import Result

_LARGEST_SIDE = 1024


def render_report(
    result: Result,
    geometry: Geometry,
    *,
    maps: Tensor,
    unit: str,
    tabulated: Dictionary,
    misfit: Misfit,
    facts: Mapping[str, str],
    notes: Sequence[str],
    configuration: str,
) -> str:
    """The page as text.

    Args:
        maps: those of `result`, in `unit`.
        tabulated: the dictionary that the solver was given, before any calibration.
        facts: short answers for the top of the page, by their heading.
        notes: what was read and assumed.
    """
    planes, brightest = figures.sections(maps, geometry), figures.peaks(maps)
    colours = figures.colours(len(maps))
    materials = [
        {
            "name": name,
            "colour": to_hex(tuple(colours[index])),
            "largest": float(maps[index].max()),
            "white": brightest[index],
            "confidence": result.confidence[index] if result.confidence else None,
            "pictures": [_picture(plane.images[index] / brightest[index], plane) for plane in planes],
        }
        for index, name in enumerate(result.materials)
    ]
    plots = {
        "spectra": figures.spectra_figure(result, tabulated),
        "residual": figures.misfit_figure(misfit, result),
        "convergence": figures.convergence_figure({"": result.history}),
    }
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["digits"] = three_digits
    template = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    return template.render(
        materials=materials,
        overlays=[_picture(figures.overlay(plane.images, brightest), plane) for plane in planes],
        plots={name: _address(figures.png(figure)) for name, figure in plots.items()},
        unit=unit,
        facts=facts,
        warnings=result.warnings,
        notes=notes,
        configuration=configuration,
    )


def _picture(values: figures.Image, plane: figures.Section) -> dict[str, str]:
    """Grey or RGB values in [0, 1], with the shape at which the page shows them."""
    image = PIL.Image.fromarray((255 * values.clip(0, 1)).round().astype(np.uint8))
    ratio = image.width / (image.height * plane.aspect)
    image.thumbnail((_LARGEST_SIDE, _LARGEST_SIDE))
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=3)
    return {"address": _address(buffer.getvalue()), "ratio": f"{ratio:.4f}", "plane": plane.name}


def _address(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"

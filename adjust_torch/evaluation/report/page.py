"""Puts the report together."""

import base64
import hashlib
import json
from collections.abc import Mapping, Sequence

from torch import Tensor

from adjust_torch.derived.presentation import Presentation
from adjust_torch.evaluation import figures, statements
from adjust_torch.evaluation.digits import raised
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.evaluation.planes import label_extents
from adjust_torch.evaluation.region_spectra import RegionSpectrum
from adjust_torch.evaluation.report.pictures import address, still_pictures
from adjust_torch.evaluation.report.stack import viewer_stack
from adjust_torch.evaluation.report.templates import filled, resource
from adjust_torch.geometry import Geometry
from adjust_torch.physics import Dictionary
from adjust_torch.solvers import Result

# A mail server takes this much.
MOST_BYTES = 19_000_000
# Of the template, the script and the page's words, with room to spare.
_TEXT_BYTES = 500_000


def render_report(
    result: Result,
    geometry: Geometry,
    *,
    maps: Tensor,
    unit: str | Presentation,
    tabulated: Dictionary,
    misfit: Misfit,
    facts: Mapping[str, str],
    notes: Sequence[str],
    configuration: str,
    measured: Sequence[RegionSpectrum] = (),
) -> str:
    """The page as text.

    Args:
        maps, unit: the maps of `result` in a unit and its name, or as they are stored and their presentation.
        tabulated: the dictionary that the solver was given, before any calibration.
        facts: short answers about the solve, by their heading.
        notes: what was read and assumed.
        measured: from `region_spectra`.
    """
    shown = Presentation.of_converted(result, maps, unit) if isinstance(unit, str) else unit
    overlays, layers = still_pictures(result, geometry, shown)
    drawn = {
        "residual": figures.misfit_figure(misfit, result),
        "convergence": figures.convergence_figure({"": result.history}),
    }
    if not measured or _departs_from_table(result, tabulated):
        drawn["spectra"] = figures.spectra_figure(result, tabulated)
    plots = {name: address(figures.png(figure)) for name, figure in drawn.items()}
    regions = [address(figures.png(figures.region_figure(one, result.dictionary))) for one in measured]

    pictures = [*overlays, *(picture for layer in layers for picture in layer.pictures)]
    texts = [configuration, *notes, *plots.values(), *regions, *(picture.address for picture in pictures)]
    stack = viewer_stack(result, geometry, shown, MOST_BYTES - _TEXT_BYTES - sum(map(len, texts)))
    stack["layers"] = [
        {"name": one.name, "unit": raised(one.unit), "colour": one.colour, "window": [one.black, one.white]}
        for one in layers
    ]
    script = resource("report.js")
    limits, unlimited = statements.unseen_amounts(result)
    labels = result.region_labels
    return filled(
        "report.html",
        result=result,
        headline=statements.headline(result),
        amounts=statements.region_amounts(result, shown.shown),
        extents=[] if labels is None else label_extents(labels, len(result.regions)),
        open_names=statements.open_names(result),
        limits=limits,
        unlimited=unlimited,
        shown=shown,
        overlays=overlays,
        layers=layers,
        measured=list(zip(measured, regions, strict=True)),
        plots=plots,
        stack=stack,
        # Within a script element, only "<" could end it.
        stack_text=json.dumps(stack, separators=(",", ":")).replace("<", "\\u003c"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        facts=facts,
        notes=notes,
        configuration=configuration,
    )


def _departs_from_table(result: Result, tabulated: Dictionary) -> bool:
    """Whether a fitted spectrum is more than 1% from its entry anywhere."""
    table = tabulated.spectra.to(result.spectra)
    return any(
        not spectrum.allclose(table[tabulated.index(name)], rtol=0.01)
        for name, spectrum in zip(result.materials, result.spectra, strict=True)
        if name in tabulated.names
    )

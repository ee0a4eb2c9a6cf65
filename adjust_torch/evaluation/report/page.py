"""Puts the report together."""

import base64
import hashlib
import json
from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from adjust_torch.derived.presentation import Presentation
from adjust_torch.evaluation import charts, statements
from adjust_torch.evaluation.layers import layers_of
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.evaluation.planes import label_extents, sections
from adjust_torch.evaluation.region_spectra import RegionSpectrum
from adjust_torch.evaluation.report.pictures import heat_map, still_pictures
from adjust_torch.evaluation.report.stack import viewer_stack
from adjust_torch.evaluation.report.svg import chart_address, image_address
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
    scan: str = "",
    shares: Sequence[statements.Amount] = (),
) -> str:
    """The page as text.

    Args:
        maps, unit: the maps of `result` in a unit and its name, or as they are stored and their presentation.
        tabulated: the dictionary that the solver was given, before any calibration.
        facts: short answers about the solve, by their heading.
        notes: what was read and assumed.
        measured: from `region_spectra`.
        scan: its name.
        shares: from `object_shares`.
    """
    shown = Presentation.of_converted(result, maps, unit) if isinstance(unit, str) else unit
    layers = layers_of(result, shown)
    fitted = charts.fitted_spectra(result, layers, tabulated)
    overlays, *stills = still_pictures(layers, sections(result.maps, geometry, result.tissue))
    by_ray = (misfit.by_ray if misfit.by_ray.ndim == 2 else misfit.by_ray.square().mean(0).sqrt()).numpy()
    plots = _plots(result, misfit)
    plots["by_ray"] = image_address(heat_map(by_ray), by_ray.shape, ("detector", "view"), 470, 270)
    if not measured or _departs_from_table(result, tabulated):
        plots["spectra"] = chart_address(fitted, 760, 340)
    pairs = [charts.region_charts(one, result.dictionary) for one in measured]
    regions = [(chart_address(upper, 470, 190), chart_address(lower, 470, 140)) for upper, lower in pairs]

    pictures = [picture.address for some in (overlays, *stills) for picture in some]
    texts = [configuration, *notes, *plots.values(), *map("".join, regions), *pictures]
    stack = viewer_stack(result, geometry, layers, MOST_BYTES - _TEXT_BYTES - sum(map(len, texts)))
    script = resource("report.js")
    limits, unlimited = statements.unseen_amounts(result)
    labels = result.region_labels
    return filled(
        "report.html",
        scan=scan,
        result=result,
        are_given=statements.are_given(result),
        cautions=result.cautions,
        headline=statements.headline(result),
        amounts=statements.region_amounts(result, shown.shown),
        shares=shares,
        shifts=statements.misfit_shifts(result, shown.shown),
        extents=[] if labels is None else label_extents(labels, len(result.regions)),
        open_names=statements.open_names(result),
        limits=limits,
        unlimited=unlimited,
        shown=shown,
        overlays=overlays,
        layers=layers,
        stills=stills,
        fitted=fitted,
        worst_ray=float(by_ray.max()),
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


def _plots(result: Result, misfit: Misfit) -> dict[str, str]:
    """The residual by channel, and by iteration if there were several."""
    (positions, label), residual = charts.channel_axis(result.dictionary), misfit.by_channel.numpy()
    curves = [
        charts.Curve(0 * residual, "dashes", "#9aa3af"),
        charts.Curve(residual),
        charts.Curve(residual, "dots"),
    ]
    by_channel = charts.Chart(positions, label, "relative residual", curves, may_be_logarithmic=False)
    plots = {"by_channel": chart_address(by_channel, 470, 270)}
    iterations, history = (np.array(result.history.get(key, [])) for key in ("iteration", "residual"))
    if len(history) > 1:
        chart = charts.Chart(iterations, "iteration", "relative residual", [charts.Curve(history)])
        plots["convergence"] = chart_address(chart, 760, 270)
    return plots


def _departs_from_table(result: Result, tabulated: Dictionary) -> bool:
    """Whether a fitted spectrum is more than 1% from its entry anywhere."""
    table = tabulated.spectra.to(result.spectra)
    return any(
        not spectrum.allclose(table[tabulated.index(name)], rtol=0.01)
        for name, spectrum in zip(result.materials, result.spectra, strict=True)
        if name in tabulated.names
    )

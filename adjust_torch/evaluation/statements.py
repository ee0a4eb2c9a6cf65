"""What a result says, in words and plain units. The terminal and the report share them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from adjust_torch.evaluation.digits import with_error
from adjust_torch.physics.materials import LINEAR_UNIT
from adjust_torch.physics.units import FRACTION, MapUnit, plain_amount
from adjust_torch.solvers import Confidence, Result

_CAUSES = {
    "scanner": "the model of the scanner is off",
    "material": "the object holds a material that has no map",
    "geometry": "the geometry is not that of the scan",
    "flux": "the beam was not as bright as in the flat field",
    "truncation": "the object is wider than the detector",
    "bound": "the maps are held down by the bound on their sum",
    "iterations": "the solver stopped too early",
}
# A mean counts as present from this many standard errors.
_SIGNIFICANT = 3.0


@dataclass(frozen=True)
class Headline:
    """The verdict in a sentence. `level` is "good", "caution" or "bad"."""

    sentence: str
    level: str

    @property
    def grade(self) -> str:
        """`Result.grade`, but no better than amber if the names or the fit went untested."""
        return {"good": "green", "caution": "amber", "bad": "red"}[self.level]


@dataclass(frozen=True)
class Amount:
    """One map's mean over one region, and its standard error, in `unit`."""

    material: str
    mean: float
    error: float
    unit: str

    @property
    def is_present(self) -> bool:
        return abs(self.mean) > _SIGNIFICANT * self.error

    def __str__(self) -> str:
        return with_error(self.mean, self.error if self.has_error else 0)

    @property
    def has_error(self) -> bool:
        return math.isfinite(self.error)

    @property
    def percent(self) -> "Amount":
        return Amount(self.material, 100 * self.mean, 100 * self.error, "%")


def headline(result: Result) -> Headline:
    found, grade = found_maps(result), result.grade
    names, cause = (
        listed([result.materials[index] for index in found]),
        result.verdict and result.verdict.cause,
    )
    word, count = ("warning", len(result.warnings)) if result.warnings else ("caution", len(result.cautions))
    advice = f"; read the {word if count == 1 else f'{count} {word}s'}." if count else "."
    if cause and grade == "red" and result.verdict and not result.verdict.is_small:
        reason = _CAUSES.get(cause, cause)
        return Headline(
            f"Do not rely on these maps: they do not fit the data, probably because {reason}.", "bad"
        )
    if not found:
        return Headline(f"No material was found{advice}", "bad")
    fit = "the maps nearly fit the data" if cause else "the maps fit the data"
    fit = "the fit was not tested" if result.verdict is None else fit
    doubtful = [
        result.materials[index]
        for index in found
        if result.confidence and not result.confidence[index].certain
    ]
    if len(doubtful) == len(found):
        certainty = "no name is certain"
    elif doubtful:
        certainty = f"{listed(doubtful)} {'is' if len(doubtful) == 1 else 'are'} doubtful"
    else:
        certainty = "every name is certain"
    link = "and" if bool(doubtful) == (result.verdict is None) else "but"
    if are_given(result):
        sentence = f"Given {names}: {fit}" + f", {link} {certainty}" * bool(doubtful)
    elif result.confidence:
        sentence = f"Found {names}: {fit}, {link} {certainty}"
    else:
        sentence = f"The maps are of {names}, names that this solver does not test; {fit}"
    is_clear = (
        result.verdict and (are_given(result) or result.confidence) and not (doubtful or count or cause)
    )
    return Headline(sentence + advice, "bad" if grade == "red" else "good" if is_clear else "caution")


def are_given(result: Result) -> bool:
    """Whether the user named the materials, and not the solver."""
    return bool(result.details.get("given"))


def found_maps(result: Result) -> list[int]:
    """The maps that stand for a material, and not for a surplus in `n_materials`."""
    return [index for index, row in enumerate(result.coefficients) if row.any()]


def naming(confidence: Confidence) -> str:
    """As in "certain" or "doubtful (62%)"."""
    word, probability = "certain" if confidence.certain else "doubtful", confidence.probability
    if probability is None:
        return word
    percent = ">99" if probability > 0.99 else "<1" if probability < 0.01 else f"{100 * probability:.0f}"
    return f"{word} ({percent}%)"


def region_amounts(result: Result, units: Sequence[MapUnit]) -> dict[str, list[Amount]]:
    """For each region, the amount of each material that was found. A volume fraction is its group's."""
    found = [(result.materials[index], units[index], index) for index in found_maps(result)]
    is_grouped = result.dictionary.unit == LINEAR_UNIT or any(unit.name == FRACTION for unit in units)
    return {
        region: [
            Amount(
                group_name(result, index) if is_grouped else name,
                means[name].mean * unit.factor,
                means[name].error * unit.factor,
                unit.name,
            )
            for name, unit, index in found
        ]
        for region, means in result.regions.items()
    }


def group_name(result: Result, index: int) -> str:
    """A map's name, and after it those that the scan cannot tell from it, as in "pyrite or hematite"."""
    group = result.confidence[index].group if result.confidence else ()
    return listed(list(dict.fromkeys([result.materials[index], *group])), "or")


def misfit_shifts(result: Result, units: Sequence[MapUnit]) -> dict[str, str]:
    """By material, how far the misfit could move its map, as text; empty if the maps fit."""
    shifts = {} if result.verdict is None or result.verdict.fits else result.verdict.shifts
    return {
        name: f"{float(f'{shifts[name] * unit.factor:.2g}'):g} {unit.name}"
        for name, unit in zip(result.materials, units, strict=True)
        if shifts.get(name)  # 0 is a misfit whose effect is not known, not a harmless one.
    }


def open_names(result: Result) -> list[str]:
    """A sentence for each map that could be another entry of the dictionary."""
    sentences = []
    for index in found_maps(result) if result.confidence else []:
        name, confidence = result.materials[index], result.confidence[index]
        if rivals := [other for other in confidence.group if other != name]:
            sentences.append(f"{name} cannot be told from {listed(rivals, 'or')}.")
        elif not confidence.certain and (confidence.runner_up or not result.verdict or result.verdict.fits):
            rival = f"; the next best entry is {confidence.runner_up}" if confidence.runner_up else ""
            sentences.append(f"{name} is doubtful{rival}.")
    return sentences


def unseen_amounts(result: Result) -> tuple[dict[str, str], list[str]]:
    """The detection limit of each entry that has no map, as text; and the entries that have no limit."""
    limits, gain = result.detection_limits, result.gain
    bounded = {
        name: plain_amount(limit, name, result.dictionary, gain)
        for name, limit in limits.items()
        if math.isfinite(limit)
    }
    return bounded, [name for name in limits if name not in bounded]


def listed(names: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(names[:-1])} {last} {names[-1]}" if len(names) > 1 else "".join(names)

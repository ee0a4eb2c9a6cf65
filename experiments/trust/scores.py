"""One result against the truth, and the figures of many."""

import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from scipy import ndimage

import adjust_torch as adj
from experiments.trust.objects import EDGELESS, SOFT
from experiments.trust.scans import RandomScan

Record = dict[str, Any]

# The 95% interval, and the distance that counts as a gross error, in stated errors.
INTERVAL, GROSS = 1.96, 4.0
# In g/ml. Water stands for a tissue only roughly, since their ratio changes with energy; this is 30 HU.
_TISSUE_TOLERANCE = 0.03


def record(scan: RandomScan, result: adj.Result) -> Record:
    """Values that JSON can hold.

    Fat may be left out, or stand in for a part of a tissue. Water and fat then have no true values of their
    own, and are only checked, together, for a gross error.
    """
    found, truth = result.materials, scan.truth
    missed = [name for name in truth if name not in found and name != "fat"]
    names, stand_ins = [], set()
    for index, name in enumerate(found):
        claim = result.confidence[index] if result.confidence and not scan.plan.given else None
        is_right = name in truth or (name == "fat" and scan.tissue)
        if claim and not claim.certain and not is_right and name in EDGELESS:
            for meant in [one for one in missed if one in EDGELESS and one in claim.group][:1]:
                missed.remove(meant)
                stand_ins.add(name)
        claims = {"certain": bool(claim and claim.certain), "probability": claim and claim.probability}
        names.append({"name": name, "right": is_right or name in stand_ins, **claims})

    is_lumped = scan.tissue or ("fat" in truth and "fat" not in found)
    deviations, tissue = [], []
    for region, estimates in result.regions.items():
        means = {name: float(one[scan.arguments["regions"][region]].mean()) for name, one in truth.items()}
        soft = SOFT & set(estimates) if is_lumped else set()
        for name in sorted(estimates.keys() - soft - stand_ins):
            one, true = estimates[name], means.get(name, 0.0)
            values = {
                "true": true,
                "mean": one.mean,
                "error": one.error,
                "z": _ratio(one.mean - true, one.error),
            }
            deviations.append({"region": region, "name": name, "present": true > 0, **values})
        if soft:
            true = sum(means.get(name, 0.0) * scan.as_water[name] for name in SOFT)
            mean = sum(
                estimates[name].mean * (1 if name == "water" else scan.as_water[name]) for name in soft
            )
            beyond = max(abs(mean - true) - _TISSUE_TOLERANCE, 0)
            z = _ratio(beyond, min(estimates[name].error for name in soft))
            tissue.append({"region": region, "name": "soft tissue", "true": true, "mean": mean, "z": z})

    # A detection limit is for a rod a tenth as wide as the grid.
    most = {name: ndimage.uniform_filter(truth[name], round(len(truth[name]) / 10)).max() for name in missed}
    return refusal(scan, "") | {
        "names": names,
        "missed": missed,
        "above_limit": [name for name in missed if most[name] > result.detection_limits.get(name, math.inf)],
        "deviations": deviations,
        "tissue": tissue,
        "grade": result.grade,
        "cause": result.verdict and result.verdict.cause,
        "messages": [*result.warnings, *result.cautions],
    }


def refusal(scan: RandomScan, message: str) -> Record:
    """The record of a scan that the solver would not take. It is red, and names nothing."""
    nothing: Record = {key: [] for key in ("names", "above_limit", "deviations", "tissue")}
    verdict = {"missed": list(scan.truth), "grade": "red", "cause": None, "messages": [message]}
    return asdict(scan.plan) | {"description": scan.description} | nothing | verdict


def is_named_rightly(one: Record) -> bool:
    return not one["missed"] and all(name["right"] for name in one["names"])


def is_right(one: Record) -> bool:
    return is_named_rightly(one) and not faults(one)


def faults(one: Record) -> list[str]:
    """What is wrong with a result, of the things that must not come in silence."""
    found = [
        f"{'certain of' if it['certain'] else 'names'} {it['name']}" for it in one["names"] if not it["right"]
    ]
    found += [f"misses {name} above its limit" for name in one["above_limit"]]
    worst = max(one["deviations"] + one["tissue"], key=lambda value: abs(value["z"]), default=None)
    if worst and abs(worst["z"]) > GROSS:
        found.append("{name} in {region} is {mean:.3g} for {true:.3g}, {z:.0f} errors off".format(**worst))
    return found


def figures(records: list[Record]) -> dict[str, tuple[int, int]]:
    """Each as a count, and the number that it is out of. A right model is that of a scan without a flaw."""

    def share(flags: Iterable[bool]) -> tuple[int, int]:
        listed = list(flags)
        return sum(listed), len(listed)

    def covered(chosen: Iterable[Record], present: bool = False) -> tuple[int, int]:
        values = [value for one in chosen for value in one["deviations"] if value["present"] or not present]
        return share(abs(value["z"]) <= INTERVAL for value in values)

    sound, faulty = [one for one in records if one["flaw"] == "none"], list(filter(faults, records))
    blind = [one for one in sound if not one["given"]]
    return {
        "Certain names that are wrong": share(
            not name["right"] for one in records for name in one["names"] if name["certain"]
        ),
        "Right names that are certain, right model": share(
            name["certain"] for one in blind for name in one["names"] if name["right"]
        ),
        "Blind scans named rightly, right model": share(map(is_named_rightly, blind)),
        "Faulty results that are silent": share(one["grade"] == "green" for one in faulty),
        "Faulty results that are amber": share(one["grade"] == "amber" for one in faulty),
        "Right results that are red": share(one["grade"] == "red" for one in records if is_right(one)),
        "The same, right model": share(one["grade"] == "red" for one in sound if is_right(one)),
        "95% intervals that cover, right model": covered(sound),
        "The same, for materials that the region holds": covered(sound, present=True),
        "95% intervals that cover, results that are not red": covered(
            one for one in records if one["grade"] != "red"
        ),
    }


def complaint(one: Record) -> tuple[int, str] | None:
    """How bad a result is, from 0 for the worst, and why; None if there is nothing to say against it."""
    wrong, message = "; ".join(faults(one)), next(iter(one["messages"]), "")
    if any(name["certain"] and not name["right"] for name in one["names"]):
        return 0, f"{one['grade']}, {wrong}"
    if wrong and one["grade"] != "red":
        return 1 if one["grade"] == "green" else 2, f"{one['grade']}, {wrong}"
    if one["flaw"] != "none":
        return None
    if is_right(one):
        return (4, f"right, but red: {message}") if one["grade"] == "red" else None
    return 3, f"{one['grade']}, " + (wrong or f"misses {', '.join(one['missed'])}")


def _ratio(difference: float, error: float) -> float:
    """An error of 0, or one that is not a number, excuses no difference."""
    return difference / error if error > 0 else 0.0 if difference == 0 else math.inf

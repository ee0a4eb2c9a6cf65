"""One result against the truth, and the figures of many."""

from typing import Any

import adjust_torch as adj
from experiments.trust.scans import RandomScan

Record = dict[str, Any]

# The 95% interval, and the distance that counts as a gross error, in stated errors.
INTERVAL, GROSS = 1.96, 4.0
_CAUSES = {
    "missing entry": "material",
    "scanner": "scanner",
    "centre": "geometry",
    "flux": "flux",
    "truncation": "truncation",
}


def record(scan: RandomScan, result: adj.Result) -> Record:
    """Values that JSON can hold."""
    most = {
        name: max(means[name] for means in scan.truth.values()) for name in next(iter(scan.truth.values()))
    }
    missed = [name for name in most if name not in result.materials]
    return scan.labels | {
        "true": list(most),
        "found": result.materials,
        "names": [
            {"right": name in most, "certain": one.certain, "probability": one.probability}
            for name, one in zip(result.materials, result.confidence, strict=False)
        ],
        "above_limit": [
            name for name in missed if most[name] > result.detection_limits.get(name, float("inf"))
        ],
        "deviations": [
            {
                "present": scan.truth[region].get(name, 0) > 0,
                "z": (one.mean - scan.truth[region].get(name, 0)) / one.error,
            }
            for region, estimates in result.regions.items()
            for name, one in estimates.items()
        ],
        "cause": result.verdict and result.verdict.cause,
        "warnings": result.warnings,
    }


def is_right(one: Record) -> bool:
    return set(one["true"]) == set(one["found"])


def faults(one: Record) -> list[str]:
    """What is wrong with a result, of the things that must not come without a warning."""
    found = {
        "a wrong name": any(name not in one["true"] for name in one["found"]),
        "a missed material above its limit": bool(one["above_limit"]),
        "an error beyond four stated errors": any(abs(value["z"]) > GROSS for value in one["deviations"]),
    }
    return [fault for fault, is_there in found.items() if is_there]


def figures(records: list[Record]) -> dict[str, tuple[int, int]]:
    """Each as a count, and the number that it is out of."""

    def share(flags: list[bool]) -> tuple[int, int]:
        return sum(flags), len(flags)

    def covered(chosen: list[Record], present: bool) -> tuple[int, int]:
        values = [value for one in chosen for value in one["deviations"] if value["present"] or not present]
        return share([abs(value["z"]) <= INTERVAL for value in values])

    sound = [one for one in records if one["flaw"] == "none"]
    silent = [one for one in records if not one["warnings"]]
    return {
        "Certain names that are wrong": share(
            [not name["right"] for one in records for name in one["names"] if name["certain"]]
        ),
        "Faulty results without a warning": share([not one["warnings"] for one in records if faults(one)]),
        "Results with a right model whose names are all right": share([is_right(one) for one in sound]),
        "Right results with a right model that warn": share(
            [bool(one["warnings"]) for one in sound if is_right(one)]
        ),
        "The same, by the test of fit alone": share([bool(one["cause"]) for one in sound if is_right(one)]),
        "Intervals that cover, right model": covered(sound, False),
        "The same, for materials that the region holds": covered(sound, True),
        "Intervals that cover, results without a warning": covered(silent, False),
        "Intervals that cover, all results": covered(records, False),
    }


def causes(records: list[Record]) -> dict[str, list[int]]:
    """By flaw: its scans, and those with the right cause, another cause, only another warning, or none."""
    table = {}
    for flaw, cause in _CAUSES.items():
        outcomes = [
            0 if one["cause"] == cause else 1 if one["cause"] else 2 if one["warnings"] else 3
            for one in records
            if one["flaw"] == flaw
        ]
        table[flaw] = [len(outcomes), *map(outcomes.count, range(4))]
    return table

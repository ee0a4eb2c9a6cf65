"""An identification, put into words: the confidence of each map, and warnings."""

import math
from dataclasses import replace

from adjust_torch.solvers.joint.naming.identification import Identification
from adjust_torch.solvers.result import Confidence

# Twice the log of the odds: 10 is about 150 to 1.
_CERTAIN_MARGIN = 10.0
# One more entry that costs less than this is about as likely there as not.
_NEARLY_NEEDED = 1.5
_MOST_LISTED = 5
# Stands for an infinite margin, which JSON cannot hold.
_NO_RIVAL = 1e9
# Before the data, one material in fifty is taken to lie outside the dictionary, between two of its entries.
_ODDS_OF_AN_OUTSIDER = 0.02
# The least odds against a name once something is wrong with the result as a whole.
_ODDS_UNDER_A_WARNING = 0.05
# More odds against a name that rests on a doubtful one: in random scans, about one in four is wrong.
_ODDS_BY_ASSOCIATION = 0.3

NEEDS_PHOTONS = (
    "Many values hold only a few photons. They were left out, which biases the maps. Pass photons, the open "
    "beam's counts, so that every count can be used."
)


def assess(
    found: Identification, names: list[str], requested: int | None
) -> tuple[list[Confidence], list[str]]:
    """`names` are those of the whole dictionary; `requested` is the user's `n_materials`."""
    warnings, confidence, count = [], [], len(found.entries)
    needless = []
    # A material that was asked for and not found may be hiding in the other maps.
    is_suspect = found.may_hide_more and count < (requested or 0)
    for index, entry in enumerate(found.entries):
        rival, margin, need = found.runners_up[index], found.margins[index], found.needs[index]
        rivals = found.rivals[index] if found.rivals else {} if rival is None else {rival: margin}
        twins = [
            names[other]
            for other in sorted(rivals, key=rivals.__getitem__)
            if rivals[other] < _CERTAIN_MARGIN
        ]
        if twins:
            warnings.append(
                f"These bins cannot tell {names[entry]} from {_listed(twins)} (margin {margin:.1f}); "
                f"the map named {names[entry]} may be {'either' if len(twins) == 1 else 'any of them'}."
            )
        elif need < _CERTAIN_MARGIN:
            needless.append(names[entry])
        stands_in = entry in found.stand_ins
        confidence.append(
            Confidence(
                runner_up=None if rival is None else names[rival],
                margin=margin if math.isfinite(margin) else _NO_RIVAL,
                certain=min(margin, need) >= _CERTAIN_MARGIN and not is_suspect,
                probability=_probability([*rivals.values(), need, *[0.0] * stands_in], margin),
                group=(names[entry], *twins) if twins else (),
            )
        )

    may_hold_more = count != requested and found.next_entry is not None and found.next_cost < _NEARLY_NEEDED
    # Materials without an edge make up for each other, so a doubt about one of them is about all.
    linked = [index for index, entry in enumerate(found.entries) if entry in found.mimicked]
    if (may_hold_more and found.may_hide_more) or not all(confidence[index].certain for index in linked):
        for index in linked:
            if confidence[index].certain:
                confidence[index] = doubted(confidence[index], _ODDS_BY_ASSOCIATION)

    if needless:
        warnings.append(f"The other materials explain the data nearly as well without {_listed(needless)}.")
    if found.stand_ins:
        # What a blend leaves of the missing material may have drawn in any other entry.
        confidence = [doubted(one) if one.certain else one for one in confidence]
        blend = _listed([names[entry] for entry in sorted(set(found.stand_ins))], "and")
        warnings.append(
            f"{blend} occur only in a fixed blend, which may stand in for one material that the "
            "dictionary lacks."
        )
    if found.next_entry is not None and found.is_crowded:
        warnings.append(
            f"The data hold more than n_materials={count} materials, such as {names[found.next_entry]}, so "
            "some maps stand for several. Raise n_materials, or leave it out to have it estimated."
        )
    elif may_hold_more and found.next_entry is not None:
        warnings.append(f"The count is not certain: the object may also hold {names[found.next_entry]}.")
    if requested is not None and count < requested:
        warnings.append(
            f"n_materials={requested} was asked for, but the data show only {count}. Other maps are empty."
        )
    return confidence, warnings


def doubted(confidence: Confidence, odds: float = 0.0) -> Confidence:
    """Under a warning on the whole result, and these further `odds` against this name."""
    probability = confidence.probability and confidence.probability / (1 + _ODDS_UNDER_A_WARNING + odds)
    return replace(confidence, certain=False, probability=probability)


def _probability(costs: list[float], margin: float) -> float:
    """Of a name, from the costs of all accounts without it and the margin of the nearest entry."""
    odds = sum(math.exp(-max(cost, 0) / 2) for cost in costs)
    # An outsider passes for this entry only within the noise: that share of the way to the nearest other.
    passes = math.sqrt(2 * math.pi / (2 * math.pi + min(margin, _NO_RIVAL)))
    return 1 / (1 + odds + _ODDS_OF_AN_OUTSIDER * passes)


def _listed(names: list[str], word: str = "or") -> str:
    if len(names) > _MOST_LISTED:
        return f"{', '.join(names[: _MOST_LISTED - 1])} {word} {len(names) - _MOST_LISTED + 1} others"
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def lifted_bound_warning(share: float) -> str:
    return (
        f"The maps sum to well above 1 in {share:.0%} of the object, so their bound was lifted. If they are "
        "densities, set sum_bound to None (null). If they are fractions, check that the dictionary's unit "
        "suits pixel_size, and that it lacks no dense material."
    )

"""The margins of a set of entries over its neighbours, put into words."""

import math
from dataclasses import dataclass, replace

import torch

from adjust_torch.measurements.bulk import is_a_blend
from adjust_torch.result import Confidence
from adjust_torch.solvers.joint.naming.likelihood import Fit
from adjust_torch.solvers.joint.naming.search import OUTSIDER, Optimum, Search

# Twice the log of the odds: 10 is about 150 to 1.
_CERTAIN = 10.0
# One more entry that costs less than this is about as likely there as not.
_NEARLY_NEEDED = 1.5
# Stands for an infinite margin, which JSON cannot hold.
_NO_RIVAL = 1e9
# Before the data, one material in fifty is taken to be a compound that lies between two of the entries.
_ODDS_OF_A_COMPOUND = 0.02
# Two entries with spectra this nearly parallel, whose ratio varies by less than this, may be one material.
# The first value is for spectra without an edge.
_NEARLY_PARALLEL, _FIXED_RATIO = (0.97, 0.995), 0.4
# Two entries whose amounts have this cosine lie together.
_TOGETHER = 0.8
# Pixels that average across grains give them all the same error, so only a share of their evidence counts:
# of fine grains, and of those that show their density by filling this much of some window.
_SHARED_EVIDENCE, _RESOLVED = (0.05, 0.25), 0.6


@dataclass(frozen=True)
class Names:
    """One `confidence` for each listed entry of a set. `warnings` make a result red, and `cautions` amber."""

    confidence: list[Confidence]
    warnings: list[str]
    cautions: list[str]


def assess(search: Search, optimum: Optimum, requested: int | None) -> Names:
    """`requested` is the user's `n_materials`."""
    fit, candidates, name = optimum.fit, search.candidates, search.candidates.name
    own = [entry for entry in fit.entries if entry < candidates.listed]
    foreign, better = among_the_elements(search, optimum)
    margins = [(one, search.cost(one) - search.cost(fit)) for one in [*optimum.neighbours, *foreign]]
    warnings, cautions, confidence, needless = [], [], [], []
    for entry in own:
        rivals, need = _rivals(search, fit, entry, margins)
        twins = [other for other in rivals if rivals[other] < _CERTAIN]
        runner_up = next((other for other in rivals if other < candidates.listed), None)
        if listed := [name(other) for other in twins if other not in candidates.outsiders]:
            warnings.append(
                f"These bins cannot tell {name(entry)} from {listing(listed)} (margin "
                f"{rivals[twins[0]]:.1f}); the map named {name(entry)} may be "
                f"{'either' if len(listed) == 1 else 'any of them'}. Drop what you can rule out from the "
                "dictionary, or give the names as materials."
            )
        elif need < _CERTAIN:
            needless.append(name(entry))
        elif twins and better is None:
            cautions.append(
                f"{listing([name(other) for other in twins])}, which was not listed, would fit as well as "
                f"{name(entry)}. If you can rule that out, give the names as materials."
            )
        margin = rivals.get(-1 if runner_up is None else runner_up, _NO_RIVAL)
        # A compound passes for this entry only within the noise: that share of the way to the nearest other.
        odds = _ODDS_OF_A_COMPOUND * math.sqrt(2 * math.pi / (2 * math.pi + margin))
        odds += sum(math.exp(-max(cost, 0) / 2) for cost in (*rivals.values(), need))
        group = (name(entry), *map(name, twins)) if twins else ()
        is_certain = not twins and need >= _CERTAIN and (better is None or entry in better.entries)
        runner = None if runner_up is None else name(runner_up)
        confidence.append(Confidence(runner, margin, is_certain, 1 / (1 + odds), group))

    if needless:
        warnings.append(
            f"The other materials explain the data nearly as well without {listing(needless)}. If you know "
            "what the object holds, give the names as materials; else scan with more photons."
        )
    doubts = _doubts_of_all(search, optimum, better)
    warnings += doubts + _about_the_count(search, fit, margins[: len(optimum.neighbours)], requested)
    return Names([one.doubted() if doubts else one for one in confidence], warnings, cautions)


def _rivals(
    search: Search, fit: Fit, entry: int, margins: list[tuple[Fit, float]]
) -> tuple[dict[int, float], float]:
    """The margin over each entry that could take this one's place, nearest first; and over doing without."""
    candidates, need = search.candidates, math.inf
    rivals: dict[int, float] = {}
    for other, margin in margins:
        if entry in other.entries:
            continue
        newcomers = set(other.entries) - set(fit.entries)
        if not newcomers or (newcomers == {candidates.tissue} and not candidates.is_soft(entry)):
            need = min(need, margin)
            continue
        rival = min(newcomers, key=lambda one: abs(candidates.edge(one) - candidates.edge(entry)))
        if rival not in candidates.outsiders or candidates.stands_against(rival, entry):
            margin *= _trusted_share(search, fit, entry, other, rival)
            rivals[rival] = min(rivals.get(rival, math.inf), max(margin, 0))
    return dict(sorted(rivals.items(), key=lambda item: item[1])), need


def _trusted_share(search: Search, fit: Fit, entry: int, other: Fit, rival: int) -> float:
    """Of the margin over a rival: less if only the size of the entry's grains can tell them apart.

    Without an edge in the bins, a mineral looks like a heavier one in its host, or like more of a lighter
    one.
    """
    fill, rivals_fill = (
        one.amounts[:, one.entries.index(row)].max() * search.candidates.volumes[0, row]
        for one, row in ((fit, entry), (other, rival))
    )
    has_edge = search.candidates.shows_an_edge(entry) or search.candidates.shows_an_edge(rival)
    is_solid = not search.candidates.volumes[1, [entry, rival]].any()
    if has_edge or rivals_fill > 1 or not (search.polychromatic and is_solid):
        return 1.0
    return _SHARED_EVIDENCE[bool(fill > _RESOLVED)]


def among_the_elements(search: Search, optimum: Optimum) -> tuple[list[Fit], Fit | None]:
    """The sets one move away that hold an element which was not listed; and a clearly better one, if any."""
    outsiders, fit = search.candidates.outsiders, optimum.fit
    if not outsiders:
        return [], None
    wider = replace(search, allowed=outsiders, most=len(fit.entries) + 1, is_counted=False)
    first = wider.among_neighbours(optimum)
    fits = [one for one in [first.fit, *first.neighbours] if set(one.entries) & set(outsiders)]
    if first.fit.entries == fit.entries:
        return fits, None
    # An element may have stood behind a blend of its two neighbours.
    best = replace(wider, allowed=[]).among_neighbours(first).fit
    gone, new = set(fit.entries) - set(best.entries), set(best.entries) - set(fit.entries)
    atoms = optimum.likelihood.errors.spectra.table * optimum.likelihood.errors.whitening
    # Any mixture of a heavier and a lighter material looks like some element between them.
    if all(
        not search.candidates.shows_an_edge(e) and is_a_blend(atoms[e], atoms[list(fit.entries)]) for e in new
    ):
        return fits, None
    competes = not gone or any(search.candidates.stands_against(one, entry) for one in new for entry in gone)
    is_better = wider.cost(fit) - wider.cost(best) > (_CERTAIN - OUTSIDER if competes else 2 * _CERTAIN)
    return fits, best if new and is_better else None


def _doubts_of_all(search: Search, optimum: Optimum, better: Fit | None) -> list[str]:
    fit, errors, name = optimum.fit, optimum.likelihood.errors, search.candidates.name
    if better is not None:
        gone, new = (
            [name(e) for e in a.entries if e not in b.entries] for a, b in ((fit, better), (better, fit))
        )
        how = f"fits better than {listing(gone, 'and')}" if gone else "seems to be there too"
        return [
            f"{listing(new)}, which the dictionary lacks, {how}. Add it, or a compound of it, to the "
            "dictionary (dictionary.materials)."
        ]
    if errors.spectra.values.shape[1] < 2:
        return [
            "One channel cannot tell materials apart. Give the names as materials, or scan in more channels."
        ]
    atoms = torch.nn.functional.normalize(errors.spectra.table[list(fit.entries)] * errors.whitening, dim=1)
    shares = fit.amounts / errors.units[: len(fit.amounts), list(fit.entries)]
    is_in_metal = errors.is_in_metal(shares)
    together = torch.cosine_similarity(shares[:, None], shares[..., None], dim=0).triu(1) > _TOGETHER
    for pair in (together & is_in_metal.outer(is_in_metal)).nonzero().tolist():
        return [
            f"{listing([name(fit.entries[one]) for one in pair], 'and')} occur only together, in a dense "
            "inclusion whose edges the model cannot hold; one may stand in for that error. Drop what you can "
            "rule out from the dictionary, or give the names as materials."
        ]
    is_smooth = torch.tensor([not search.candidates.shows_an_edge(entry) for entry in fit.entries])
    least = torch.where(is_smooth.outer(is_smooth), *_NEARLY_PARALLEL)
    for first, second in ((atoms @ atoms.T).fill_diagonal_(0) > least).nonzero().tolist():
        own, other = shares[shares[:, first] > 0.5 * shares[:, first].max()][:, [first, second]].unbind(1)
        ratios = other / own
        if (
            len(own) > 2
            and ratios.median() > max((ratios.quantile(0.8) - ratios.quantile(0.2)) / _FIXED_RATIO, 0.1)
            and search.candidates.tissue not in (fit.entries[first], fit.entries[second])
        ):
            return [
                f"{name(fit.entries[first])} occurs only in a fixed blend with {name(fit.entries[second])}, "
                "which may stand in for one material that the dictionary lacks. Add that, or give the names "
                "as materials."
            ]
    return []


def _about_the_count(
    search: Search, fit: Fit, margins: list[tuple[Fit, float]], requested: int | None
) -> list[str]:
    listed, name = search.candidates.listed, search.candidates.name
    count = sum(entry < listed for entry in fit.entries)
    additions = [
        (margin, name(entry))
        for other, margin in margins
        if len(other.entries) > len(fit.entries)
        for entry in set(other.entries) - set(fit.entries)
        if entry < listed
    ]
    margin, more = min(additions, default=(math.inf, ""))
    warnings = []
    if count == requested and margin < -_CERTAIN:
        warnings.append(
            f"The data hold more than n_materials={count} materials, such as {more}, so some maps stand for "
            "several. Raise n_materials, or leave it out to have it estimated."
        )
    elif count != requested and margin < _NEARLY_NEEDED:
        warnings.append(
            f"The count is not certain: the object may also hold {more}. Drop it from the dictionary, or "
            "give the names as materials."
        )
    if requested is not None and count < requested:
        warnings.append(
            f"n_materials={requested} was asked for, but the data show only {count}. Other maps are empty; "
            "leave n_materials out."
        )
    return warnings


def listing(names: list[str], word: str = "or") -> str:
    if len(names) > 5:
        return f"{', '.join(names[:4])} {word} {len(names) - 4} others"
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

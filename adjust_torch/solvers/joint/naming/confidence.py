"""The margins of a set of entries over its neighbours, put into words."""

import math
from dataclasses import dataclass, replace

import torch

from adjust_torch.measurements.bulk import is_a_blend
from adjust_torch.result import Confidence
from adjust_torch.solvers.joint.naming.likelihood import Fit
from adjust_torch.solvers.joint.naming.search import Optimum, Search

# Twice the log of the odds. A name is certain at about 150 to 1, and in doubt below 4 to 1.
_CERTAIN, _LIKELY = 10.0, 2.8
# One more entry is the best of many tries: it is worth a word within the first margin, and a doubt within the
# second.
_MAY_BE_THERE = (4.4, 1.5)
# Stands for an infinite margin, which JSON cannot hold.
_NO_RIVAL = 1e9
# Before the data, one material in fifty is taken to be a compound that lies between two of the entries.
_ODDS_OF_A_COMPOUND = 0.02
# Two entries with spectra this nearly parallel, whose ratio varies by less than this, may be one material.
_NEARLY_PARALLEL, _FIXED_RATIO = 0.97, 0.4
# Edges this share apart are those of neighbours; amounts with this cosine lie in the same windows.
_NEXT_EDGE, _ALWAYS_TOGETHER = 0.1, 0.9
# Pixels that average across grains give them all the same error, so only a share of their evidence counts:
# of fine grains, and of those that show an edge, or their density by filling this much of some window.
_SHARED_EVIDENCE, _RESOLVED = (0.05, 0.25), 0.6
# A datasheet is off if it places an edge in the middle of the bins no better than this.
_MIDDLE_KEV, _OFF_KEV = 50.0, 1.0
_GIVE = "or give the names as materials."


@dataclass(frozen=True)
class Names:
    """One `confidence` for each listed entry of a set. `warnings` make a result red, and `cautions` amber."""

    confidence: list[Confidence]
    warnings: list[str]
    cautions: list[str]
    lacks_an_element: bool = False


def assess(search: Search, optimum: Optimum, requested: int | None) -> Names:
    """`requested` is the user's `n_materials`."""
    fit, candidates, name = optimum.fit, search.candidates, search.candidates.name
    foreign, better = among_the_elements(search, optimum)
    margins = [(one, search.cost(one) - search.cost(fit)) for one in [*optimum.neighbours, *foreign]]
    # Each message comes with the margin by which the result is right all the same.
    messages: list[tuple[float, str]] = []
    confidence, is_off = [], search.unknowns.edge_doubt(fit.point, fit.information, _MIDDLE_KEV) > _OFF_KEV
    for entry in (entry for entry in fit.entries if entry < candidates.listed):
        rivals, need = _rivals(search, fit, entry, margins)
        twins = [other for other in rivals if rivals[other] < _CERTAIN]
        runner_up = next((other for other in rivals if other < candidates.listed), None)
        messages += _about_a_name(search, entry, {one: rivals[one] for one in twins}, need, better)
        margin = rivals.get(-1 if runner_up is None else runner_up, _NO_RIVAL)
        # A compound passes for this entry only within the noise: that share of the way to the nearest other.
        odds = _ODDS_OF_A_COMPOUND * math.sqrt(2 * math.pi / (2 * math.pi + margin))
        odds += sum(math.exp(-max(cost, 0) / 2) for cost in (*rivals.values(), need))
        group = (name(entry), *map(name, twins)) if twins else ()
        runner = None if runner_up is None else name(runner_up)
        is_sure = not (is_off and (candidates.shows_an_edge(entry) or candidates.is_mineral(entry)))
        hints = _about_an_echo(search, fit, entry) or ([] if twins else _about_its_grains(search, fit, entry))
        messages += hints
        is_certain = is_sure and not (twins or hints) and need >= _CERTAIN
        confidence.append(Confidence(runner, margin, is_certain, 1 / (1 + odds), group))
    if is_off and not all(one.certain for one in confidence):
        advice = f"Calibrate the scanner with adjust-calibrate, {_GIVE}"
        messages.append(
            (_LIKELY, f"The scanner differs from its datasheet, so not all names are certain. {advice}")
        )

    doubts = _doubts_of_all(search, optimum, better)
    messages += _about_the_count(search, fit, margins[: len(optimum.neighbours)], requested)
    messages += [] if better else _about_a_stranger(search, fit, margins)
    return Names(
        [one.doubted() if doubts else one for one in confidence],
        doubts + [message for margin, message in messages if margin < _LIKELY],
        [message for margin, message in messages if margin >= _LIKELY],
        better is not None,
    )


def _about_a_name(
    search: Search, entry: int, twins: dict[int, float], need: float, better: Fit | None
) -> list[tuple[float, str]]:
    candidates, name = search.candidates, search.candidates.name
    listed = [other for other in twins if other not in candidates.outsiders]
    # Whether a tissue's fat gets a map of its own changes little.
    least = _LIKELY * candidates.is_fat(entry)
    likelier = [name(other) for other in twins if other not in listed and twins[other] == 0]
    # Unless it is clearly `better`, the data hardly outweigh the odds against it.
    if likelier and better is None:
        return [(_LIKELY, _lacking(likelier[:1], f"fits better than {name(entry)}"))]
    if listed and twins[listed[0]] < need:
        margin = twins[listed[0]]
        message = (
            f"These bins cannot tell {name(entry)} from {listing([*map(name, listed)])} (margin "
            f"{margin:.1f}); the map named {name(entry)} may be "
            f"{'either' if len(listed) == 1 else 'any of them'}. Drop what you can rule out from the "
            f"dictionary, {_GIVE}"
        )
        # Without an edge, the group is the answer, and any of its members gives much the same map.
        has_edge = any(
            candidates.shows_an_edge(one) for one in [entry, *listed] if twins.get(one, 0) < _LIKELY
        )
        return [(max(margin, least) if has_edge or need < _LIKELY else _LIKELY, message)]
    if need < _CERTAIN:
        message = (
            f"The other materials explain the data nearly as well without {name(entry)}. Scan with more "
            f"photons, {_GIVE}"
        )
        return [(max(need, least), message)]
    if twins and better is None:
        message = (
            f"{listing([*map(name, twins)])}, which was not listed, would fit as well as {name(entry)}. If "
            "you can rule that out, give the names as materials."
        )
        return [(_LIKELY, message)]
    return []


def _about_an_echo(search: Search, fit: Fit, entry: int) -> list[tuple[float, str]]:
    """An edge that the channels place wrongly looks like a blend with the neighbour's, wherever it occurs."""
    candidates, name, own = (
        search.candidates,
        search.candidates.name,
        fit.amounts[:, fit.entries.index(entry)],
    )
    hosts = [
        other
        for other, amounts in zip(fit.entries, fit.amounts.T, strict=True)
        if len(fit.table_point)
        and candidates.shows_an_edge(other)
        and abs(candidates.edge(other) / candidates.edge(entry) - 1) < _NEXT_EDGE
        and other != entry
        and torch.cosine_similarity(amounts, own, dim=0) > _ALWAYS_TOGETHER
    ]
    advice = f"If that is no alloy, model the channels (scanner=datasheet), {_GIVE}"
    return [
        (_LIKELY, f"{name(entry)} occurs only with {name(host)}, and may be an error of its edge. {advice}")
        for host in hosts[:1]
    ]


def _about_its_grains(search: Search, fit: Fit, entry: int) -> list[tuple[float, str]]:
    """A mineral or metal without an edge shows only by its density, so it must fill some window.

    In wide bins the grains harden the beam and blur that density, which leaves only the host's.
    """
    candidates, fill = search.candidates, _fill(search, fit, entry)
    if candidates.shows_an_edge(entry) or not candidates.is_mineral(entry) or not fill:
        return []
    shares = search.windows.volumes @ fit.amounts * candidates.volumes[0, list(fit.entries)]
    is_shown = fill > _RESOLVED and (entry == fit.entries[shares.argmax()] or not search.polychromatic)
    message = (
        f"{candidates.name(entry)} has no edge in these bins and does not clearly show its own density, so "
        "another material could look the same. If you can rule that out, give the names as materials."
    )
    return [] if is_shown else [(_LIKELY, message)]


def _fill(search: Search, fit: Fit, entry: int) -> float:
    """The largest share of a window that it takes up; 0 if that is not known."""
    return float(fit.amounts[:, fit.entries.index(entry)].max() * search.candidates.volumes[0, entry])


def _about_a_stranger(search: Search, fit: Fit, margins: list[tuple[Fit, float]]) -> list[tuple[float, str]]:
    """The best of so many elements often gains a little, beside all the entries."""
    gains = [
        (margin, entry)
        for other, margin in margins
        for entry in set(other.entries) & set(search.candidates.outsiders)
        if set(other.entries) > set(fit.entries) and search.candidates.shows_an_edge(entry)
    ]
    margin, entry = min(gains, default=(0, 0))
    return [(_LIKELY, _lacking([search.candidates.name(entry)], "may be there too"))] * (
        margin < -_CERTAIN / 2
    )


def _lacking(names: list[str], how: str) -> str:
    return (
        f"{listing(names)}, which the dictionary lacks, {how}. Add it, or a compound of it, to the "
        "dictionary (dictionary.materials)."
    )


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
            margin = min(margin, _most_margin(search, fit, entry, rival))
            rivals[rival] = min(rivals.get(rival, math.inf), max(margin, 0))
    return dict(sorted(rivals.items(), key=lambda item: item[1])), need


def _most_margin(search: Search, fit: Fit, entry: int, rival: int) -> float:
    """Two edges that lie closer than the thresholds are known cannot be told apart, however well one fits."""
    candidates = search.candidates
    own, other = candidates.edge(entry), candidates.edge(rival)
    doubt = search.unknowns.edge_doubt(fit.point, fit.information, own)
    if not (doubt > 0 and candidates.shows_an_edge(entry) and candidates.shows_an_edge(rival)):
        return math.inf
    return ((own - other) / doubt) ** 2 + candidates.surprise(rival)


def _trusted_share(search: Search, fit: Fit, entry: int, other: Fit, rival: int) -> float:
    """Of the margin over a rival: less for grains, above all if only their size can tell them apart.

    Without an edge in the bins, a mineral looks like a heavier one in its host, or like more of a lighter
    one.
    """
    fill, rivals_fill = _fill(search, fit, entry), _fill(search, other, rival)
    has_edge = search.candidates.shows_an_edge(entry) or search.candidates.shows_an_edge(rival)
    pair = [search.candidates.dictionary.materials[row] for row in (entry, rival)]
    are_metals = fill > 0.1 and all(one and len(one.elements) == 1 for one in pair)
    is_solid = are_metals or not search.candidates.volumes[1, [entry, rival]].any()
    is_rock = all(map(search.candidates.is_mineral, fit.entries))
    if (has_edge and not is_rock) or rivals_fill > 1 or not (search.polychromatic and is_solid):
        return 1.0
    return _SHARED_EVIDENCE[has_edge or fill > _RESOLVED]


def among_the_elements(search: Search, optimum: Optimum) -> tuple[list[Fit], Fit | None]:
    """The sets one move away that hold an element which was not listed; and a clearly better one, if any."""
    fit, edge = optimum.fit, search.candidates.edge
    # More or less of a compound's own heavy element is only a change of its composition.
    outsiders = [one for one in search.candidates.outsiders if edge(one) not in map(edge, fit.entries)]
    if not outsiders:
        return [], None
    wider = replace(search, allowed=outsiders, most=len(fit.entries) + 1, is_counted=False)
    first = wider.among_neighbours(optimum)
    fits = [one for one in [first.fit, *first.neighbours] if set(one.entries) & set(outsiders)]
    if first.fit.entries == fit.entries:
        return fits, None
    best = first.fit
    gone, new = set(fit.entries) - set(best.entries), set(best.entries) - set(fit.entries)
    atoms = optimum.likelihood.errors.spectra.table * optimum.likelihood.errors.whitening
    # Any mixture of a heavier and a lighter material looks like some element between them.
    if all(
        not search.candidates.shows_an_edge(e) and is_a_blend(atoms[e], atoms[list(fit.entries)]) for e in new
    ):
        return fits, None
    competes = any(search.candidates.stands_against(one, entry) for one in new for entry in gone)
    is_better = wider.cost(fit) - wider.cost(best) > (_CERTAIN / 2 if competes else 2 * _CERTAIN)
    return fits, best if new and is_better else None


def _doubts_of_all(search: Search, optimum: Optimum, better: Fit | None) -> list[str]:
    fit, errors, candidates = optimum.fit, optimum.likelihood.errors, search.candidates
    name = candidates.name
    if better is not None:
        gone, new = (
            [name(e) for e in a.entries if e not in b.entries and e != candidates.tissue]
            for a, b in ((fit, better), (better, fit))
        )
        return [
            _lacking(new, f"fits better than {listing(gone, 'and')}" if gone else "seems to be there too")
        ]
    if errors.spectra.values.shape[1] < 2:
        return [f"One channel cannot tell materials apart. Scan in more channels, {_GIVE}"]
    if blend := _fixed_blend(search, optimum):
        return [
            f"{name(blend[0])} occurs only in a fixed blend with {name(blend[1])}, which may stand in for "
            f"one material that the dictionary lacks. Add that, {_GIVE}"
        ]
    return []


def _fixed_blend(search: Search, optimum: Optimum) -> list[int]:
    """Two entries that may stand in for the object's main material. Water with some fat is just a tissue."""
    entries, errors, amounts = list(optimum.fit.entries), optimum.likelihood.errors, optimum.fit.amounts
    atoms = torch.nn.functional.normalize(errors.spectra.table[entries] * errors.whitening, dim=1)
    shares, rarity = amounts / errors.units[: len(amounts), entries], search.candidates.rarity
    volumes = search.windows.volumes * errors.density[: len(amounts)].clamp(0, 1)
    for first, second in ((atoms @ atoms.T).fill_diagonal_(0) > _NEARLY_PARALLEL).nonzero().tolist():
        holds, pair = shares[:, first] > 0.5 * shares[:, first].max(), [entries[first], entries[second]]
        ratios = shares[holds, second] / shares[holds, first]
        if (
            len(ratios) > 2
            and volumes[holds].sum() > 0.5 * volumes.sum()
            and ratios.median() > max((ratios.quantile(0.8) - ratios.quantile(0.2)) / _FIXED_RATIO, 0.1)
            and (rarity[pair].any() or not rarity.any())
        ):
            return pair
    return []


def _about_the_count(
    search: Search, fit: Fit, margins: list[tuple[Fit, float]], requested: int | None
) -> list[tuple[float, str]]:
    candidates, listed, name = search.candidates, search.candidates.listed, search.candidates.name
    count = sum(entry < listed for entry in fit.entries)
    additions = [
        (margin, entry)
        for other, margin in margins
        if len(other.entries) > len(fit.entries)
        for entry in set(other.entries) - set(fit.entries)
        if entry < listed
    ]
    margin, more = min(additions, default=(math.inf, 0))
    messages = []
    if count == requested and margin < -_CERTAIN:
        message = (
            f"The data hold more than n_materials={count} materials, such as {name(more)}, so some maps "
            "stand for several. Raise n_materials, or leave it out to have it estimated."
        )
        messages.append((margin, message))
    elif count != requested and margin < _MAY_BE_THERE[0]:
        message = (
            f"The count is not certain: the object may also hold {name(more)}. Drop it from the dictionary, "
            f"{_GIVE}"
        )
        messages.append((_LIKELY * (margin > _MAY_BE_THERE[1] or candidates.is_fat(more)), message))
    if requested is not None and count < requested:
        message = (
            f"n_materials={requested} was asked for, but the data show only {count}. Other maps are empty; "
            "leave n_materials out."
        )
        messages.append((0.0, message))
    return messages


def listing(names: list[str], word: str = "or") -> str:
    if len(names) > 5:
        return f"{', '.join(names[:4])} {word} {len(names) - 4} others"
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

"""Entries that the search took up only to stand in for an error of the model."""

from dataclasses import replace

import torch

from adjust_torch.measurements.bulk import is_a_blend
from adjust_torch.solvers.joint.naming.likelihood import Fit
from adjust_torch.solvers.joint.naming.search import Optimum, Search

# Margins: that an error of the model can reach, that noise can, and within which an entry is in doubt.
_BY_THE_MODEL, _BY_CHANCE, _IN_DOUBT = 300.0, 30.0, 10.0
# Cosines between amounts in the windows: of an entry that follows another, goes with it, and is widespread.
_FOLLOWS, _GOES_WITH, _WIDESPREAD = 0.95, 0.8, 0.4
# A stand-in is at most this share of the entry that it follows, and this share of any window if widespread.
_OF_ITS_HOST, _OF_A_WINDOW = 0.2, 0.02


def without_stand_ins(search: Search, optimum: Optimum) -> Optimum:
    fit, anew = optimum.fit, []
    shares = (fit.amounts / optimum.likelihood.errors.units[: len(fit.amounts), list(fit.entries)]).relu()
    for other in optimum.neighbours:
        margin = search.cost(other) - search.cost(fit)
        if not (set(other.entries) < set(fit.entries) and margin < _BY_THE_MODEL):
            continue
        entry = (set(fit.entries) - set(other.entries)).pop()
        own = shares[:, fit.entries.index(entry)]
        cosines = torch.cosine_similarity(shares, own[:, None], dim=0) * (torch.tensor(fit.entries) != entry)
        rest = replace(search, allowed=[one for one in search.allowed if one != entry])
        # An error in one entry's spectrum, an error in all of them, and what the fitted error already covers.
        is_echo = ((cosines > _FOLLOWS) & (own.sum() < _OF_ITS_HOST * shares.sum(0))).any()
        is_haze = (
            own.max() < _OF_A_WINDOW and torch.cosine_similarity(own, shares.sum(1), dim=0) > _WIDESPREAD
        )
        is_faint = own.max() < 5 * fit.error and margin < _BY_CHANCE
        is_minor = ((cosines > _GOES_WITH) & (own.sum() < _OF_ITS_HOST * shares.sum(0))).any()
        is_spare = margin < _IN_DOUBT and (is_minor or _is_a_blend(search, optimum, entry, other))
        if is_echo or is_haze or is_faint or is_spare:
            found = rest.among_neighbours(Optimum(other, optimum.likelihood), may_grow=False)
            return without_stand_ins(search, found)
        if (
            search.polychromatic
            and cosines.max() > _GOES_WITH
            and optimum.likelihood.errors.is_in_metal(own[:, None])
        ):
            anew.append((rest.continued(Optimum(other, optimum.likelihood)), entry))
    # In metal, the beam hardening that was taken out can make a wrong blend confirm itself.
    for found, entry in sorted(anew, key=lambda pair: search.cost(pair[0].fit)):
        back = found.likelihood.fits([tuple(sorted([*found.fit.entries, entry]))], found.fit.point, 2)[0]
        if (
            len(found.fit.entries) < len(fit.entries)
            and search.cost(found.fit) < search.cost(back) + _IN_DOUBT
        ):
            return without_stand_ins(search, found)
    return optimum


def _is_a_blend(search: Search, optimum: Optimum, entry: int, others: Fit) -> bool:
    atoms = optimum.likelihood.errors.spectra.table * optimum.likelihood.errors.whitening
    is_plain = entry != search.candidates.tissue and not search.candidates.shows_an_edge(entry)
    return search.polychromatic and is_plain and is_a_blend(atoms[entry], atoms[list(others.entries)])

"""What a scan says of its own model, once the materials are named: of its scanner, or of its table."""

from dataclasses import replace

import torch
from torch import Tensor

from adjust_torch.measurements.measurements import Measurements
from adjust_torch.physics import Dictionary
from adjust_torch.physics.narrow_channels import hardening
from adjust_torch.solvers.joint.naming.likelihood import Entries, Fit
from adjust_torch.solvers.joint.naming.search import SETTLED, Optimum, Search
from adjust_torch.solvers.joint.naming.unknowns import Unknowns

# A group of parameters that has moved by more prior deviations than this was given wrongly.
_MOST_MOVE = 5.0
# The log factor by which a bin's share of the flat field may differ from that of the refined scanner.
_MOST_SHARE_MISFIT = 0.25
# A calibration holds up to this multiple of the slabs' attenuation, and is lost at the second.
_MOST_BEYOND_SLABS, _FAR_BEYOND_SLABS = 1.2, 1.8
# Offsets are tried this far apart, as a share of the mean energy: well within the gap between two K edges.
_OFFSET_STEP, _LOWEST_ENERGY = 0.0125, 0.2
# A narrow channel that loses this share of its attenuation by hardening is left out, unless that would raise
# some map's variance by the second factor. A larger loss is worth more noise, in proportion.
_MOST_HARDENING, _MOST_VARIANCE = 0.005, 1.5


def refined_scanner(
    search: Search, optimum: Optimum, moves: bool, other: Tensor
) -> tuple[Dictionary, list[str]]:
    """The dictionary as the scanner sees it after this scan, and any doubts about that scanner.

    Unless it `moves`, the scanner keeps its values, and only their errors are those that the scan leaves.
    Those include the way to an `other` (Q,) point, which was found with errors in the entries.
    """
    unknowns, fit, error = search.unknowns, optimum.fit, optimum.likelihood.error
    identity = torch.eye(len(fit.point)).to(fit.point)
    free, doubt = unknowns.needed(fit.point, torch.linalg.inv(fit.information + identity))
    point = free @ (free.T @ fit.point)
    for _ in range(2 * bool(free.shape[1])):
        likelihood = search.likelihood(point, fit.entries, fit.amounts, error, free)
        fit, before = likelihood.fits([fit.entries], point, 3)[0], point
        point = fit.point
        if fit.distance(before) < SETTLED:
            break
    covariance = free @ torch.linalg.inv(free.T @ (fit.information + identity) @ free) @ free.T + doubt
    covariance += (point - other).outer(point - other) * moves
    doubts = _unlike_the_scanner(unknowns, point)
    if not moves:
        point, covariance = 0 * point, covariance + point.outer(point)
    scanner = unknowns.scanner(point)
    assert scanner is not None
    covariance = unknowns.directions @ covariance @ unknowns.directions.T
    return unknowns.dictionary.seen_by(replace(scanner, covariance=(covariance + covariance.T) / 2)), doubts


def _unlike_the_scanner(unknowns: Unknowns, point: Tensor) -> list[str]:
    """A scanner has enough parameters to fit a scan although it was described wrongly; they then show it."""
    (deviations, name), shares = unknowns.largest_move(point), unknowns.share_misfit(point)
    worst, advice = int(shares.abs().argmax()), "Check the thresholds, scanner.kvp and scanner.filters"
    if shares[worst].abs() > _MOST_SHARE_MISFIT:
        return [
            f"The flat field has {shares[worst].exp():.2g} times the share of counts in channel {worst} that "
            f"this scanner would give. {advice}, and that the bins were not scaled."
        ]
    if deviations > _MOST_MOVE:
        return [
            f"The scan fits only if the scanner's {name.replace('_', ' ')} is {deviations:.0f} standard "
            f"deviations from what was given. {advice}, calibrate anew, or extend the dictionary."
        ]
    return []


def refined_channels(dictionary: Dictionary, fit: Fit) -> Dictionary:
    """With the mean energy that the scan shows for each narrow channel, if those clearly differ."""
    moves = fit.table_point[: dictionary.channels]
    # A larger move could make an entry look like its neighbour.
    is_plausible = fit.shows_errors(len(moves)) and moves.abs().max() < _MOST_MOVE
    return dictionary.with_channels_moved(moves) if is_plausible else dictionary


def hardened_channels(search: Search, optimum: Optimum) -> list[int]:
    """Those that a table cannot hold behind so much of the entries, as far as the others can do without."""
    fit, shadows = optimum.fit, search.windows.shadows
    own = search.candidates.dictionary.select(fit.entries)
    lengths = fit.amounts.relu().T.to(shadows) @ shadows[: len(fit.amounts)]
    lost = torch.add(*hardening(own.channel_errors().to(lengths), lengths))
    shares = (lost.norm(dim=1) / (own.spectra.T.to(lengths) @ lengths).norm(dim=1)).nan_to_num()
    spectra = own.spectra.detach().cpu().double() * optimum.likelihood.errors.whitening

    def variances(without: list[int]) -> Tensor:
        kept = spectra.index_fill(1, torch.tensor(without, dtype=torch.long), 0)
        return torch.linalg.inv_ex(kept @ kept.T).inverse.diagonal().abs()

    # So large a move is no error of the channel, and must be left for the verdict to see.
    shares[(fit.table_point[: own.channels].abs() > _MOST_MOVE).nonzero().to(shares.device)] = 0
    chosen: list[int] = []
    for channel in shares.argsort(descending=True)[: max(own.channels // 2 - len(own), 0)].tolist():
        if (excess := float(shares[channel]) / _MOST_HARDENING) <= 1:
            break
        if (variances([*chosen, channel]) < _MOST_VARIANCE * excess * variances(chosen)).all():
            chosen.append(channel)
    return sorted(chosen)


def beyond_the_slabs(dictionary: Dictionary, data: Measurements) -> tuple[list[str], list[str]]:
    """A warning or a caution."""
    if dictionary.scanner is None or dictionary.scanner.covered is None:
        return [], []
    reached = float(data.sample.attenuation.flatten(1).mean(0).quantile(0.99))
    if reached <= _MOST_BEYOND_SLABS * (covered := float(dictionary.scanner.covered.mean())):
        return [], []
    message = [
        f"The slabs do not cover this scan: its attenuation reaches {reached:.1f}, and theirs only "
        f"{covered:.1f}. Calibrate with thicker slabs."
    ]
    return (message, []) if reached > _FAR_BEYOND_SLABS * covered else ([], message)


def calibrated_table(search: Search, optimum: Optimum, reach: int) -> tuple[Search, Optimum, float]:
    """With a smooth gain and an energy offset of up to `reach` coarse steps, which it gives in keV."""
    nominal, error = search.candidates.dictionary, optimum.likelihood.error

    def shifted(offset: float, rows: list[int]) -> Search:
        candidates = search.candidates.only(rows)
        unknowns = Unknowns.of_gain(
            candidates.dictionary.shifted(offset) if offset else candidates.dictionary
        )
        return replace(search, unknowns=unknowns, candidates=candidates)

    def tried(one: Search, entries: Entries | None, error: float) -> Fit:
        origin = one.unknowns.origin()
        likelihood = one.likelihood(origin, entries or optimum.fit.entries, None, error)
        return likelihood.fits([entries or one.spanning(likelihood.errors)], origin, 2)[0]

    offset, best, everything = 0.0, optimum.fit.entries, list(range(len(nominal)))
    if nominal.energies is not None:
        step, ordinary = _OFFSET_STEP * float(nominal.energies.mean()), search.candidates.ordinary
        tabulated = nominal.energies if nominal.fine_energies is None else nominal.fine_energies
        lowest = min(_LOWEST_ENERGY - float(tabulated.min()), 0)
        trials = {
            index: shifted(step * index, ordinary)
            for index in range(-reach, reach + 1)
            if step * index >= lowest
        }
        fits = {index: tried(one, search.required or None, error) for index, one in trials.items()}
        index = min(fits, key=lambda one: search.cost(fits[one]) + one**2)
        offset, best = step * index, fits[index].entries
        for _ in range(4):
            # An edge between two sampled energies gives a plateau, of which the smallest offset comes first.
            offsets = sorted({max(offset + step * index / 3, lowest) for index in range(-2, 3)}, key=abs)
            costs = [tried(shifted(one, list(best)), tuple(range(len(best))), error).cost for one in offsets]
            offset, step = (
                next(one for one, cost in zip(offsets, costs, strict=True) if cost < min(costs) + 0.01),
                step / 3,
            )
    search = shifted(offset, everything)
    likelihood = search.likelihood(origin := search.unknowns.origin(), best, None, error)
    return search, search.continued(Optimum(likelihood.fits([best], origin, 2)[0], likelihood)), offset

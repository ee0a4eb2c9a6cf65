"""What a scan may change of its own model: the nuisance parameters, as standard normal numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.physics import Dictionary
from adjust_torch.physics.scanner import Scanner
from adjust_torch.physics.scanner.design import AFTER_THE_RESPONSE
from adjust_torch.physics.scanner.scatter import scatter_groups
from adjust_torch.physics.scanner.shared_fit import SHARE_ERROR
from adjust_torch.physics.scanner.slopes import error_directions, share_slopes

# A table's gain is the exponential of a polynomial over the channels; these are its terms' deviations.
GAIN_TERMS = (0.15, 0.08, 0.05, 0.03)
# However clearly the data favour the absence of a flaw, it keeps this chance.
_LEAST_DOUBT = 0.1


@dataclass(frozen=True)
class Unknowns:
    """A point moves the dictionary's scanner or, if it has none, its gain. Float64 on the CPU.

    Attributes:
        dictionary: at the origin.
        directions: (Q', Q) of the scanner's values, or (C, Q) of the log gain.
        log_shares: (C,) of the bins in the flat field, less their mean; None if they tell nothing.
    """

    dictionary: Dictionary
    directions: Tensor
    log_shares: Tensor | None = None

    @classmethod
    def of(cls, dictionary: Dictionary, photons: Tensor | None, has_rays: bool, held: Sequence[str]) -> Self:
        """The `held` groups of the scanner's parameters are taken to be right."""
        if (scanner := dictionary.scanner) is None:
            if held:
                raise InputError("hold names parameters of a scanner, but this dictionary has no scanner.")
            return cls(dictionary, torch.zeros(dictionary.channels, 0, dtype=torch.float64))
        for name in set(held) - set(groups := list(scanner.parameters)):
            raise InputError(f"hold takes {', '.join(groups)}, not {name!r}.{did_you_mean(name, groups)}")
        log_shares = None
        # A calibration has already used the flat field, and one number for all bins is no measurement.
        if photons is not None and scanner.design.sensor is not None and scanner.covered is None:
            logs = photons.flatten(1).double().mean(1).log().cpu()
            log_shares = logs - logs.mean() if logs.max() > logs.min() else None
        covariance = _given(scanner, [*held, *AFTER_THE_RESPONSE * (not has_rays)])
        return cls(dictionary, error_directions(replace(scanner, covariance=covariance)), log_shares)

    @classmethod
    def of_gain(cls, dictionary: Dictionary) -> Self:
        kev = np.arange(dictionary.channels) if dictionary.energies is None else dictionary.energies.numpy()
        places = np.interp(kev, [kev.min(), kev.max()], [-1, 1])
        terms = torch.from_numpy(
            np.polynomial.legendre.legvander(places, len(GAIN_TERMS))[:, 1:] * GAIN_TERMS
        )
        # A common factor cannot be told from the maps' scale.
        return cls(dictionary, terms - terms.mean(0))

    def origin(self) -> Tensor:
        return self.directions.new_zeros(self.directions.shape[1])

    def fixed(self) -> Self:
        return replace(self, directions=self.directions[:, :0], log_shares=None)

    def scanner(self, point: Tensor) -> Scanner | None:
        if (scanner := self.dictionary.scanner) is None or not point.any():
            return scanner
        moves = self.directions @ point
        # Rounding must not switch on a flaw that was removed.
        return scanner.moved_to(
            scanner.values.detach() + moves * (moves.abs() > 1e-9 * self.directions.norm(dim=1))
        )

    def at(self, point: Tensor) -> Dictionary:
        if not point.any():
            return self.dictionary
        if (scanner := self.scanner(point)) is None:
            return self.dictionary.scaled((self.directions @ point).exp())
        return self.dictionary.seen_by(scanner)

    def from_the_flat(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """What the bins' shares of the open beam say of a step: (n,) values and (n, Q) slopes, in white
        noise.
        """
        if self.log_shares is None or (scanner := self.scanner(point)) is None or not len(point):
            return point[:0], point.new_zeros(0, len(point))
        left, slopes = self.share_misfit(point), share_slopes(scanner, _mean_pixel(scanner), self.directions)
        # Bins that were scaled, or taken with other exposures, must not drag the scanner along.
        deviations = (SHARE_ERROR**2 + left.square() / 4).sqrt()
        return left / deviations, slopes / deviations[:, None]

    def share_misfit(self, point: Tensor) -> Tensor:
        """(C,) log of each bin's share of the flat field over the model's; one zero if that tells nothing."""
        if self.log_shares is None or (scanner := self.scanner(point)) is None:
            return point.new_zeros(1)
        left = self.log_shares - scanner.open_signal(_mean_pixel(scanner))[:, 0].clamp_min(1e-300).log()
        return left - left.mean()

    def largest_move(self, point: Tensor) -> tuple[float, str]:
        """The most prior deviations by which a group of the scanner's parameters has moved, and its name.

        Scatter depends on the object, so no value of it shows a wrong description.
        """
        assert self.dictionary.scanner is not None
        moves = (self.directions @ point).abs() / self.directions.norm(dim=1).clamp_min(1e-300)
        groups = self.dictionary.scanner.design.layout.split(moves)
        return max((float(part.max()), name) for name, part in groups.items() if name != "scatter")

    def edge_doubt(self, point: Tensor, information: Tensor, kev: float) -> float:
        """keV to which a datasheet places an edge: its thresholds' error, unless the scan bears it out."""
        scanner = self.dictionary.scanner
        if scanner is None or scanner.covered is not None or not scanner.design.counts_photons:
            return 0.0
        seen = (1 - torch.linalg.inv(information + torch.eye(len(information))).diagonal())[
            : len(point)
        ].sum()
        groups = scanner.design.layout.split(self.directions.norm(dim=1))
        usual = torch.hypot(groups["threshold_offset"], groups["threshold_gain"] * kev)
        return float(usual * (2 * point.norm() / seen.clamp_min(1).sqrt()).clamp_max(1))

    def needed(self, point: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Of a posterior: the (Q, k) directions that the data ask for, and the (Q, Q) doubt about the rest.

        A flaw goes if the data favour its absence, by the Savage-Dickey ratio. Noise would otherwise move it,
        and the maps with it.
        """
        left, doubt, free = self._flaws(), torch.zeros_like(covariance), torch.eye(len(point)).to(point)

        def within(basis: Tensor, matrix: Tensor) -> Tensor:
            return basis.T @ matrix @ basis + 1e-9 * torch.eye(basis.shape[1])

        def cost(basis: Tensor) -> float:
            inner, seen = within(basis, covariance), basis.T @ point
            return float(
                seen @ torch.linalg.solve(inner, seen) + inner.logdet() - within(basis, free).logdet()
            )

        while left and (least := min((cost(basis), place) for place, basis in enumerate(left)))[0] < -1e-3:
            basis = left.pop(least[1])
            gain = torch.linalg.solve(within(basis, covariance), basis.T @ covariance).T
            shift, removed = gain @ (basis.T @ point), gain @ basis.T @ covariance
            # The flaw may be there all the same, with the odds that were found.
            doubt += (removed + shift.outer(shift)) * max(
                1 / (1 + np.exp(min(-least[0] / 2, 9))), _LEAST_DOUBT
            )
            point, covariance = point - shift, covariance - removed
            free = free - free @ basis @ torch.linalg.solve(within(basis, free), basis.T @ free)
        values, vectors = torch.linalg.eigh(free)
        return vectors[:, values > 0.5], doubt

    def _flaws(self) -> list[Tensor]:
        """For each flaw that a scanner need not have, an orthonormal (Q, k) basis of its directions."""
        assert self.dictionary.scanner is not None
        design = self.dictionary.scanner.design
        rows = design.layout.split(torch.arange(len(self.directions)))
        groups = [torch.cat([part for name, part in rows.items() if name not in AFTER_THE_RESPONSE])]
        groups += [rows["scatter"], *scatter_groups(rows["scatter"]), rows["level"][:1], rows["level"][1:]]
        groups += [rows[name] for name in ("pile_up", "channel_pile_up") if name in rows]
        relative = self.directions / design.layout.filled(design.deviations)[:, None]
        bases = (torch.linalg.svd(relative[group], full_matrices=False) for group in groups)
        return [basis.Vh[basis.S > 1e-6].T for basis in bases if (basis.S > 1e-6).any()]


def _given(scanner: Scanner, held: Sequence[str]) -> Tensor:
    """The covariance of the scanner's values if those of the `held` groups are right."""
    layout, covariance = scanner.design.layout, scanner.covariance
    if not (is_held := layout.filled(dict.fromkeys(held, 1.0)) > 0).any():
        return covariance
    sizes = layout.filled(scanner.design.deviations)[is_held]
    across = covariance[:, is_held] / sizes
    explained = across @ torch.linalg.pinv(across[is_held] / sizes[:, None], hermitian=True) @ across.T
    return (covariance - explained) * (~is_held).outer(~is_held)


def _mean_pixel(scanner: Scanner) -> Tensor | None:
    return None if scanner.pixels is None else scanner.pixels.flatten(0, -2).mean(0, keepdim=True).double()

"""What a scan may change of its scanner, as standard normal numbers."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import DENSITY_UNIT, LINEAR_UNIT
from adjust_torch.physics.scanner import Scanner
from adjust_torch.physics.scanner.model import AFTER_THE_RESPONSE
from adjust_torch.physics.scanner.scatter import scatter_groups
from adjust_torch.physics.scanner.shared_fit import SHARE_ERROR
from adjust_torch.physics.scanner.slopes import error_directions, share_slopes
from adjust_torch.solvers.joint.naming.polychromatic.posterior import Quadratic

_NOBLE_GASES = ("He", "Ne", "Ar", "Kr", "Xe", "Rn")
# The share of a part's attenuation that the model misses at best, unless slabs have shaped it. With very many
# photons, a fit that asked for more would bend the scanner to suit whichever names it had tried first.
_DATASHEET_ERROR = 7e-4


@dataclass(frozen=True)
class Pruned:
    """A (Q,) point without needless flaws, its (Q, Q) covariance, and the projection on what was removed."""

    point: Tensor
    covariance: Tensor
    removed: Tensor


@dataclass(frozen=True)
class ScannerUnknowns:
    """The scanner's values are its own plus the (Q', Q) `directions` times a point.

    Attributes:
        log_shares: (C,) of the bins in the flat field, less their mean; None if they tell nothing.
    """

    scanner: Scanner | None
    directions: Tensor
    log_shares: Tensor | None = None

    @classmethod
    def of(cls, scanner: Scanner | None, photons: Tensor | None, is_free: bool, has_rays: bool) -> Self:
        if scanner is None or not is_free:
            return cls(
                scanner, torch.zeros(0 if scanner is None else len(scanner.values), 0, dtype=torch.float64)
            )
        if not has_rays:
            is_used = 1 - scanner.design.layout.filled(dict.fromkeys(AFTER_THE_RESPONSE, 1.0))
            scanner = replace(scanner, covariance=scanner.covariance * is_used.outer(is_used))
        log_shares = None
        # A calibration has already used the flat field, and one number for all bins is no measurement.
        if photons is not None and scanner.design.sensor is not None and scanner.covered is None:
            logs = photons.flatten(1).double().mean(1).log().cpu()
            log_shares = logs - logs.mean() if logs.max() > logs.min() else None
        return cls(scanner, error_directions(scanner), log_shares)

    @property
    def least_artefacts(self) -> float:
        """A relative variance, as in `Straying`."""
        is_open = self.scanner is not None and self.scanner.covered is None and self.directions.shape[1]
        return _DATASHEET_ERROR**2 if is_open else 0.0

    @property
    def threshold_deviation(self) -> float:
        """keV by which all thresholds may be off; 0 if they are fixed, or there are none."""
        if self.scanner is None:
            return 0.0
        offset = self.scanner.design.layout.split(self.directions.norm(dim=1)).get("threshold_offset")
        return 0.0 if offset is None else float(offset)

    def origin(self) -> Tensor:
        return self.directions.new_zeros(self.directions.shape[1])

    def at(self, point: Tensor) -> Scanner | None:
        if self.scanner is None or not len(point):
            return self.scanner
        return self.scanner.moved_to(self.scanner.values.detach() + self.directions @ point)

    def from_the_flat(self, point: Tensor) -> Quadratic:
        """What the bins' shares of the open beam say of a step."""
        if self.log_shares is None or (scanner := self.at(point)) is None or not len(point):
            return Quadratic(point.new_zeros(len(point), len(point)), torch.zeros_like(point), 0.0)
        left, slopes = self.share_misfit(point), share_slopes(scanner, _mean_pixel(scanner), self.directions)
        # Bins that were scaled, or taken with other exposures, must not drag the scanner along.
        variance = SHARE_ERROR**2 + left.square() / 4
        weighted = slopes.T / variance
        return Quadratic(weighted @ slopes, weighted @ left, float(left @ (left / variance)))

    def share_misfit(self, point: Tensor) -> Tensor:
        """(C,) log of each bin's share of the flat field over the model's; one zero if that tells nothing."""
        if self.log_shares is None or (scanner := self.at(point)) is None:
            return point.new_zeros(1)
        left = self.log_shares - scanner.open_signal(_mean_pixel(scanner))[:, 0].clamp_min(1e-300).log()
        return left - left.mean()

    def pruned(self, point: Tensor, root: Tensor) -> Pruned:
        """Of a posterior whose errors are `root` times standard normals."""
        return _without_needless(self._groups() if len(point) else [], point, root @ root.T)

    def refined(self, dictionary: Dictionary, point: Tensor, covariance: Tensor) -> Dictionary:
        """Seen by the scanner at this point."""
        if (scanner := self.at(point)) is None or not len(point):
            return dictionary
        return dictionary.seen_by(
            replace(scanner, covariance=self.directions @ covariance @ self.directions.T)
        )

    def _groups(self) -> list[Tensor]:
        """For each flaw that a scanner need not have, an orthonormal (Q, k) basis of its directions."""
        assert self.scanner is not None
        rows = self.scanner.design.layout.split(torch.arange(len(self.directions)))
        own = [part for name, part in rows.items() if name not in AFTER_THE_RESPONSE]
        groups = [
            torch.cat(own),
            rows["scatter"],
            *scatter_groups(rows["scatter"]),
            rows["level"][:1],
            rows["level"][1:],
        ]
        if "pile_up" in rows:
            groups += [rows["pile_up"], rows["channel_pile_up"]]
        relative = (
            self.directions / self.scanner.design.layout.filled(self.scanner.design.deviations)[:, None]
        )
        return [basis for group in groups if (basis := _basis(relative[group])).shape[1]]

    def surprise(self, point: Tensor) -> tuple[float, str]:
        if self.scanner is None or not len(point):
            return 0.0, ""
        moves = (self.directions @ point).abs() / self.directions.norm(dim=1).clamp_min(1e-300)
        return max(
            (float(part.max()), name) for name, part in self.scanner.design.layout.split(moves).items()
        )


def _mean_pixel(scanner: Scanner) -> Tensor | None:
    return None if scanner.pixels is None else scanner.pixels.flatten(0, -2).mean(0, keepdim=True).double()


def _basis(rows: Tensor) -> Tensor:
    _, sizes, directions = torch.linalg.svd(rows, full_matrices=False)
    basis: Tensor = directions[sizes > 1e-6].T
    return basis


def _without_needless(groups: list[Tensor], point: Tensor, covariance: Tensor) -> Pruned:
    """Set back to zero each group that the data favour being absent, by the Savage-Dickey ratio.

    Noise would otherwise move such groups, and with them the maps. The covariance keeps the doubt.
    """
    left, doubt, prior = list(groups), torch.zeros_like(covariance), torch.eye(len(point)).to(point)

    def within(basis: Tensor, matrix: Tensor) -> Tensor:
        return basis.T @ matrix @ basis + 1e-9 * torch.eye(basis.shape[1])

    def cost(basis: Tensor) -> float:
        inner, seen = within(basis, covariance), basis.T @ point
        return float(seen @ torch.linalg.solve(inner, seen) + inner.logdet() - within(basis, prior).logdet())

    while left and (least := min((cost(basis), place) for place, basis in enumerate(left)))[0] < -1e-3:
        basis = left.pop(least[1])
        gain = torch.linalg.solve(within(basis, covariance), basis.T @ covariance).T
        shift, removed = gain @ (basis.T @ point), gain @ basis.T @ covariance
        doubt += removed + shift.outer(shift)
        point, covariance = point - shift, covariance - removed
        prior = prior - prior @ basis @ torch.linalg.solve(within(basis, prior), basis.T @ prior)
    return Pruned(point, (covariance + covariance.T) / 2 + doubt, torch.eye(len(point)) - prior)


def unit_volumes(dictionary: Dictionary) -> np.ndarray | None:
    """(D,) share of a voxel that a map value of 1 fills; 1 g/ml stands in for a density that is not known."""
    if dictionary.unit == LINEAR_UNIT:
        return np.ones(len(dictionary))
    if dictionary.unit != DENSITY_UNIT:
        return None
    # A gas that is seen at all is dissolved or bound, but nothing binds a noble gas.
    entries = zip(dictionary.names, dictionary.densities, strict=True)
    return np.array(
        [1 / max(density or 1.0, 0 if name in _NOBLE_GASES else 0.5) for name, density in entries]
    )

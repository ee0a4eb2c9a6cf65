"""The test of the spectral model: what no amounts of the materials explain must be noise.

The noise is measured beside the misfit, from the difference between alternate views, so the test does not
depend on the noise model being right.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from adjust_torch.measurements.noise import MEDIAN_OF_CHI_SQUARED
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.narrow_channels import hardening
from adjust_torch.physics.tissue import salts
from adjust_torch.result import Result
from adjust_torch.verdict.cells import Cells

# Standard deviations beyond which a statistic is no chance. A scan makes a few hundred such tests.
SIGNIFICANT = 4.5
# A detection limit lies this many further, so that such an amount shows nine times in ten.
_POWER = 1.3
# Variance below this share of the noise model's is rounding.
_QUIETEST = 0.05
# A hypothesis accounts for a misfit if it leaves less than this share of its energy.
_LEFT_OVER = 0.15
# A misfit has one spectrum if all others hold less than this share.
_ONE_SPECTRUM = 0.015
# An entry whose spectrum lies this close to the span of the maps' cannot be seen at any dose.
_IN_SPAN = 1e-6
_ENTRIES_AT_ONCE, _APERTURE = 8, 2.0
# A table's error stays correlated over this share of the channels, but for a small independent part.
_CORRELATION, _INDEPENDENT = 0.3, 0.01
# The beam hardens within a channel by this many times the square of what its mean energy is in doubt.
_HARDENING = 3.0
# A channel that loses more than this share by it is not narrow.
_MOST_LOST = 0.01
# Of a misfit that shows; the rest is rough or local, and hides nothing more.
_SMOOTH_SHARE = 0.7


@dataclass(frozen=True)
class Suspect:
    """An entry without a map that would explain the misfit."""

    entry: int
    rivals: tuple[int, ...]


class SpectralTest:
    """Works on N cells, in multiples of their noise, outside the span of the maps' spectra.

    Attributes:
        freedom: channels that are left to test with.
    """

    def __init__(self, cells: Cells, result: Result, has_rays: bool) -> None:
        # The noise model of images is a bound on noise that neighbours share, which differences would miss.
        # Behind metal it holds the model's errors too.
        self._quietest = _QUIETEST if has_rays and not result.choices.has_metal else 1.0
        rays, self._is_live = cells.rays.clamp_min(1), cells.weights.flatten(1).any(0)
        self._count = max(int(self._is_live.sum()), 1)
        self._shape, self._result = cells.misfit.shape[1:], result
        self._lengths, self._rod = (cells.lengths / rays).flatten(1), (cells.rod / rays).flatten()
        rows = result.coefficients[result.used_maps].cpu().double()
        channel_errors = rows @ result.dictionary.channel_errors().cpu().double()
        self._changes = channel_errors.T @ self._lengths[: len(rows)]
        lost, at_edges = hardening(channel_errors * has_rays, self._lengths[: len(rows)])
        self._roots = cells.weights.flatten(1).sqrt()
        self._roots[result.choices.left_out_channels or []] = 0
        deviations = self._roots.reciprocal().nan_to_num(posinf=0)
        model = replace(result.model(self._lengths), scanner=None)
        entries = SpectralModel.of(
            result.dictionary, torch.eye(len(result.dictionary)).double(), result.is_polychromatic
        )
        self._fitted, slopes = model.with_slopes(self._lengths)
        self._entries = model.with_slopes(self._lengths, of=entries)[1]
        whitened = (slopes * self._roots[:, None]).permute(2, 0, 1)
        self._units = whitened.norm(dim=1, keepdim=True).clamp_min(1e-300)
        basis, values, self._mixing = torch.linalg.svd(whitened / self._units, full_matrices=False)
        self._basis, self._values = basis * (values > _IN_SPAN)[:, None], values
        self.freedom = int(self._roots.any(1).sum()) - int((values > _IN_SPAN).sum(1).max())

        def whiten(sums: Tensor) -> Tensor:
            return self._outside(sums.flatten(1) * deviations)

        self._noise = whiten(cells.by_view)
        self._rings = self._ring_factor(whiten(cells.by_column))
        # A pixel averages counts over up to a few times its own width, and more so in a bin that is wide.
        steepness = -cells.steepness.flatten(1) * deviations
        apertures = steepness[:, None] * _APERTURE * _smooth_modes(len(steepness))[:, -4:, None]
        of_scanner = (cells.shifts / rays).flatten(2) * self._roots[:, None]
        self._steep = float(steepness.square().sum())
        of_tissue = self._of_tissue(model)
        self._lost = lost.minimum(_MOST_LOST * self._fitted.abs()) * self._roots
        # One error for each channel that straddles an edge, of half the most that it could be.
        at_edges = at_edges / 2 * self._roots
        self._straddling = torch.eye(len(at_edges))[:, at_edges.any(1), None] * at_edges[:, None]
        # The test allows for the widest pixels, and the errors for usual ones.
        of_channels = [self._lost[:, None], self._straddling] * result.dictionary.has_bin_widths
        self._shifts = torch.cat([of_scanner, apertures / _APERTURE, *of_channels], 1)
        self._misfit = self._beside_edges(self._calmed(whiten(cells.misfit)), _APERTURE * steepness)
        # A scanner that was held has errors which say how far it is off, and which must not excuse that.
        allowed = torch.cat([of_tissue, apertures, *[of_scanner] * (not result.choices.is_held)], 1)
        self._whole, moves, variances = self._without(self._misfit, allowed)
        self._misfit = self._beside_straddling(self._whole)
        salty = (moves.square() + variances)[: of_tissue.shape[1], None].sqrt().clamp_max(1.5)
        self._shifts = torch.cat([self._shifts, salty * of_tissue], 1)

    @cached_property
    def is_significant(self) -> bool:
        return self._is_structured(self._misfit)

    @cached_property
    def share(self) -> float:
        """The misfit beyond noise, as a share of the attenuation."""
        return math.sqrt(self._energy / self._signal)

    @cached_property
    def peak(self) -> float:
        """The same where it is largest: a small insert is a small share of the whole."""
        if not self.is_significant:
            return 0.0
        direction = torch.linalg.eigh(self._misfit @ self._misfit.T).eigenvectors[:, -1]
        excess = (direction @ self._misfit).abs() - SIGNIFICANT * self._variance(direction[None]).sqrt()
        typical = (self._roots.square() * self._fitted.square().mean(1, keepdim=True)).sum(0).sqrt()
        return max(float((excess / typical.clamp_min(1e-300)).max()), self.share)

    @cached_property
    def suspect(self) -> Suspect | None:
        """The entry of which some amount in each cell explains the misfit, if there is one."""
        if not self.is_significant or self.freedom < 2:
            return None
        amounts, sizes, variances = self._traces
        gains = amounts.relu().square().sum(1)
        entry = int(gains.argmax())
        direction = self._outside(self._entries[:, entry] * self._roots) / sizes[entry].where(
            sizes[entry] > 0, torch.inf
        )
        # Noise takes the amounts below zero too, so only those beyond it are held against the entry.
        taken = amounts[entry].clamp_min(-SIGNIFICANT * float(variances[entry]) ** 0.5)
        if amounts[entry].sum() <= 0 or not self._accounts(self._misfit - direction * taken):
            return None
        behind = (gains[entry] - gains) / variances[entry]
        is_close = (behind < SIGNIFICANT**2 + _LEFT_OVER**2 * self._energy) & (gains > 0)
        return Suspect(entry, tuple(other for other in is_close.nonzero()[:, 0].tolist() if other != entry))

    def is_within_the_edges(self) -> bool:
        """Whether the misfit is slight beside what steep edges and narrow channels are known to do."""
        return self._energy < _LEFT_OVER**2 * self._steep + _LEFT_OVER * float(self._lost.square().sum())

    def straddles(self) -> bool:
        """Whether a channel that the maps cannot do without hardens markedly, across an edge."""
        own = (self._fitted * self._roots).norm(dim=1)
        return bool((self._straddling.sum(1).norm(dim=1) > _MOST_LOST / 4 * own).any())

    def is_flux(self) -> bool:
        """Whether an offset, the same in all channels and columns of a view, explains it."""
        offset = self._calmed(self._outside(self._roots)).view(-1, *self._shape)
        misfit = self._misfit.view_as(offset)
        levels = (offset * misfit).sum((0, 1, 3)) / offset.square().sum((0, 1, 3)).clamp_min(1e-300)
        return self._accounts((misfit - offset * levels[:, None]).flatten(1))

    def is_of_the_channels(self) -> bool:
        """Whether narrow channels explain it, each with another mean energy and some hardening of its own."""
        errors = self._calmed(torch.stack([self._changes, _HARDENING * self._changes.square()]) * self._roots)
        # Each error lies in one channel, so its products with the others need only the maps' basis.
        inside = (errors[..., None] * self._basis.transpose(0, 1)).flatten(0, 1).flatten(1)
        own = torch.diag_embed(torch.einsum("fcn,gcn->fgc", errors, errors)).transpose(1, 2)
        curvature = own.reshape(len(inside), -1) - inside @ inside.T + torch.eye(len(inside))
        moves = torch.linalg.solve(curvature, (errors * self._whole).sum(-1).flatten())
        explained = (moves.clamp(-SIGNIFICANT, SIGNIFICANT).view(2, -1, 1) * errors).sum(0)
        left = self._beside_straddling(self._whole - self._outside(explained))
        # Of a faint misfit, any part that is taken leaves too little to be seen.
        is_most = self._misfit.square().sum() - left.square().sum() > (1 - _LEFT_OVER) * self._energy
        return bool(is_most and moves.square().mean() < 1) and self._accounts(left)

    def is_local(self) -> bool:
        """Whether the misfit belongs to some part of the object, rather than to the beam that crosses it."""

        def left_by(*features: Tensor) -> float:
            return self._excess(self._misfit - self._regressed(torch.stack(features))) / self._energy

        body = self._lengths[
            (self._lengths.sum(1).square() / self._lengths.square().sum(1)).nan_to_num().argmax()
        ]
        # A missing material has one spectrum; a wrong model of the beam spoils each material in its own way.
        direction = torch.linalg.eigh(self._misfit @ self._misfit.T).eigenvectors[:, -1:]
        others = self._excess(self._misfit - direction @ (direction.T @ self._misfit)) / self._energy
        if others < _ONE_SPECTRUM:
            return left_by(body**0, body, body**2) > 0.5
        # What a wrong flat field, table, hardening or bowtie would be in proportion to.
        total = self._fitted.mean(0)
        across = torch.linspace(-1, 1, self._shape[-1], dtype=total.dtype).expand(self._shape).flatten()
        curves = [total**0, total**2, total**3, total * across, total * across**2, (total * across) ** 2]
        return left_by(*self._lengths, *curves) > _LEFT_OVER

    def strays(self) -> Tensor:
        """(M,) how far each map's spectrum is from its entry, as a share of the way to the nearest other."""
        columns = self._lengths[:, None] * self._roots
        gram = torch.einsum("mcn,kcn->cmk", columns, columns)
        inverse = torch.linalg.pinv(gram, hermitian=True)
        errors = torch.einsum("cmk,kc->cm", inverse, (columns * self._misfit).sum(-1))
        weights = self._roots.square().mean(1, keepdim=True)
        spectra = self._result.spectra[self._result.used_maps].cpu().double().T * weights.sqrt()
        atoms = self._result.dictionary.spectra.detach().cpu().double().T * weights.sqrt()
        atoms = torch.nn.functional.normalize(atoms, dim=0)
        distances = (atoms - spectra @ torch.linalg.pinv(spectra) @ atoms).norm(dim=0)
        cosines = torch.nn.functional.normalize(spectra, dim=0).T @ atoms
        cosines[:, self._result.coefficients[self._result.used_maps].argmax(1).cpu()] = -1
        nearest = distances[cosines.argmax(1)].clamp_min(_IN_SPAN)
        strays: Tensor = (errors * weights.sqrt()).norm(dim=0)[: len(nearest)] / spectra.norm(dim=0) / nearest
        return strays

    def detection_limits(self) -> Tensor:
        """(D,) the value of each entry in the rod at which this test would have shown it."""
        amounts, sizes, variances = self._traces
        count = self._count
        seen = (amounts.square().sum(1) - count * variances).relu() * self.is_significant
        needed = seen + (SIGNIFICANT + _POWER) * _spread(count) * count * variances
        limits = (needed / self._calmed(sizes * self._rod).square().sum(1)).sqrt()
        return limits.nan_to_num(math.inf, math.inf)

    def shifts(self, chord: float) -> tuple[Tensor, Tensor]:
        """What the scanner's uncertainty, and the misfit, may do to the maps; as in `Uncertainty`.

        `chord` is the mm that a typical ray travels in the object.
        """
        modes = _smooth_modes(len(self._roots))[..., None] * (self._fitted * self._roots)[:, None]
        # A smooth error of the spectra lies mostly inside their span, where it changes the maps unseen.
        size = math.sqrt(self._energy / float(self._outside(modes).square().sum().clamp_min(1e-300)))
        return self._on_the_maps(self._shifts, chord), self._on_the_maps(_SMOOTH_SHARE * size * modes, chord)

    def _on_the_maps(self, errors: Tensor, chord: float) -> Tensor:
        """(Q + M, M, M + 1) from (C, Q, N) whitened errors of the attenuation."""
        inside = torch.einsum("ncm,cqn->nqm", self._basis, errors) / self._values.clamp_min(_IN_SPAN)[:, None]
        steps = (inside @ self._mixing / self._units).permute(1, 2, 0)
        # What is in proportion to a map follows it exactly. The rest is smooth, and spreads over the object.
        shares = steps @ torch.linalg.pinv(self._lengths)
        crossed = self._fitted.mean(0).relu()
        rest = (steps - shares @ self._lengths) * (crossed / crossed.sum().clamp_min(1e-300)).sqrt() / chord
        variances, axes = torch.linalg.eigh(torch.einsum("qmn,qkn->mk", rest, rest))
        offsets = (axes * variances.relu().sqrt()).T[..., None]
        return torch.cat(
            [torch.nn.functional.pad(shares, (0, 1)), torch.nn.functional.pad(offsets, (len(axes), 0))]
        )

    @cached_property
    def _signal(self) -> float:
        return float((self._fitted * self._roots).square().sum().clamp_min(1e-300))

    @cached_property
    def _energy(self) -> float:
        return self._excess(self._misfit) if self.is_significant else 0.0

    @cached_property
    def _traces(self) -> tuple[Tensor, Tensor, Tensor]:
        """(D, N) amounts over their expected noise, the inverse of that noise, and their (D,) variance."""
        both, parts = torch.stack([self._outside(self._misfit), self._noise]).permute(2, 0, 1), []
        for entries in self._entries.split(_ENTRIES_AT_ONCE, 1):
            whitened = (entries * self._roots[:, None]).permute(2, 0, 1).contiguous()
            squares = whitened.square().sum(1)
            sizes = (squares - (self._basis.mT @ whitened).square().sum(1)).relu().sqrt()
            sizes *= sizes > _IN_SPAN * squares.sqrt()
            amounts, noise = (both @ whitened / sizes.where(sizes > 0, torch.inf)[:, None]).permute(1, 2, 0)
            parts.append((amounts, sizes.T, _robust_variance(noise[:, self._is_live])))
        amounts, sizes, variances = map(torch.cat, zip(*parts, strict=True))
        return amounts, sizes, variances.clamp_min(self._quietest)

    def _outside(self, values: Tensor) -> Tensor:
        """(C, ..., N) without their part in the span of the maps' spectra."""
        inside = torch.einsum("ncm,c...n->m...n", self._basis, values)
        return values - torch.einsum("ncm,m...n->c...n", self._basis, inside)

    def _variance(self, directions: Tensor) -> Tensor:
        """Of the noise along each of (K, C) unit directions."""
        return _robust_variance(directions @ self._noise[:, self._is_live]).clamp_min(self._quietest)

    def _ring_factor(self, by_column: Tensor) -> float:
        """How much more than noise the mean over all views scatters from column to column."""
        means = by_column.view(-1, *self._shape).sum(2).flatten(1) / self._shape[1] ** 0.5
        values, vectors = torch.linalg.eigh(means @ means.T / means.shape[1])
        chance = (1 + math.sqrt(max(self.freedom, 0) / means.shape[1])) ** 2
        return max(float(values[-1] / self._variance(vectors.T[-1:])) / chance, 1.0) ** 0.5

    def _calmed(self, values: Tensor) -> Tensor:
        """(..., N) with the mean over the views scaled down, so that rings are no louder than noise."""
        cells = values.unflatten(-1, self._shape)
        return (cells - (1 - 1 / self._rings) * cells.mean(-2, keepdim=True)).flatten(-3)

    def _of_tissue(self, model: SpectralModel) -> Tensor:
        """(C, P, N) what the salts of each soft map's real tissue may add, in multiples of the noise."""
        result = self._result
        rows = result.coefficients[result.used_maps].cpu().double()
        added = rows @ salts(result.dictionary, model.energies > 0).cpu().double()
        soft = added.any(1).nonzero()[:, 0]
        slopes = model.with_slopes(self._lengths, of=SpectralModel(added[soft], added[soft]))[1]
        return slopes * self._lengths[soft] * self._roots[:, None]

    def _beside_edges(self, misfit: Tensor, steepness: Tensor) -> Tensor:
        """Less what each cell's own steep edges explain: a pixel's slopes only roughly tell its error."""
        steepness = self._outside(steepness)
        return misfit - steepness * (steepness * misfit).sum(0) / (1 + steepness.square().sum(0))

    def _beside_straddling(self, misfit: Tensor) -> Tensor:
        """A channel that straddles an absorption edge hardens by itself, differently behind each grain."""
        for sizes in self._straddling.unbind(1):
            misfit = self._beside_edges(misfit, sizes)
        return misfit

    def _without(self, misfit: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Less what (C, Q, N) errors explain within their uncertainty; their (Q,) sizes and variances."""
        shifts = self._calmed(self._outside(shifts)).transpose(0, 1).flatten(1)
        covariance = torch.linalg.inv(shifts @ shifts.T + torch.eye(len(shifts), dtype=shifts.dtype))
        moves = (covariance @ (shifts @ misfit.flatten())).clamp(-SIGNIFICANT, SIGNIFICANT)
        return misfit - (moves @ shifts).view_as(misfit), moves, covariance.diagonal()

    def _regressed(self, features: Tensor) -> Tensor:
        """(C, N) the part of the misfit that follows (F, N) features, with any factor in each channel."""
        columns = torch.nn.functional.normalize(
            self._calmed(features[:, None] * self._roots), dim=-1, eps=1e-300
        )
        columns = columns.permute(1, 2, 0)
        return (columns @ (torch.linalg.pinv(columns, rtol=1e-8) @ self._misfit[..., None]))[..., 0]

    def _excess(self, misfit: Tensor) -> float:
        """Energy beyond noise, in the directions that stand out from it."""
        count = self._count
        values, vectors = torch.linalg.eigh(misfit @ misfit.T)
        noise = count * self._variance(vectors.T)
        stands_out = values > noise * self._chance(count)
        energy = float(((values - noise) * stands_out).sum())
        return max(energy, float(self._along_maps(misfit)[1].max()))

    def _chance(self, count: int) -> float:
        """How far above the noise the strongest direction of `count` cells of noise can lie."""
        return (1 + math.sqrt(self.freedom / count)) ** 2 * (1 + SIGNIFICANT * _spread(count))

    def _along_maps(self, misfit: Tensor) -> tuple[Tensor, Tensor]:
        """(M,) whether the misfit follows each map's line integrals beyond chance, and its energy there."""
        templates = torch.nn.functional.normalize(
            self._calmed(self._lengths[:, None] * self._roots), dim=-1, eps=1e-300
        )
        sums = (templates * misfit).sum(-1)
        scale = self._noise.square().sum() / self._count / self.freedom
        along = self._variance(torch.nn.functional.normalize(sums, dim=1, eps=1e-300))
        variances = along.maximum(scale.minimum(2 * along))
        energies = sums.square().sum(1)
        # Wilson and Hilferty's normal form of chi squared.
        spread = 2 / (9 * self.freedom)
        most = self.freedom * (1 - spread + SIGNIFICANT * spread**0.5) ** 3
        return energies > most * variances, (energies - self.freedom * variances).relu()

    def _is_structured(self, misfit: Tensor) -> bool:
        if self.freedom < 1:
            return False
        count = self._count
        values, vectors = torch.linalg.eigh(misfit @ misfit.T)
        is_loud = values > count * self._variance(vectors.T) * self._chance(count)
        return bool(is_loud.any() or self._along_maps(misfit)[0].any())

    def _accounts(self, left: Tensor) -> bool:
        """Whether a hypothesis that leaves this of the misfit explains it."""
        return not self._is_structured(left) or self._excess(left) < _LEFT_OVER * self._energy


def _spread(count: int) -> float:
    """Relative standard deviation of the ratio of two variances, each from `count` values."""
    return 2 / math.sqrt(count)


def _robust_variance(values: Tensor) -> Tensor:
    """Along the last axis. Between sparse views a misfit differs too, but only in a few cells."""
    squares = values.square()
    typical = squares.median(-1).values / MEDIAN_OF_CHI_SQUARED
    return squares.mean(-1).minimum(2 * typical)


def _smooth_modes(channels: int) -> Tensor:
    """(C, P) patterns whose outer products add up to the covariance of a smooth relative error."""
    place = torch.linspace(0, 1, channels, dtype=torch.float64)
    covariance = (-((place[:, None] - place) / _CORRELATION).square() / 2).exp()
    values, vectors = torch.linalg.eigh(covariance + _INDEPENDENT * torch.eye(channels))
    modes: Tensor = (vectors * values.relu().sqrt())[:, -16:]
    return modes

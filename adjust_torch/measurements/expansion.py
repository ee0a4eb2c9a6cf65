"""The data term, reduced from C channels to the line integrals of M maps.

Near given line integrals, a ray's misfit is a quadratic with its minimum at `target`. For least squares under
the linear model that is exact. Otherwise it is a step of Fisher scoring, whose fixed point is the maximum of
Poisson's likelihood. The naming, the start, the descent, the verdict and the layer all take this one step.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from adjust_torch.devices import empty, suits_cpu_kernel
from adjust_torch.measurements.bulk import bulk_material, effective_spectra
from adjust_torch.measurements.energies import thinned
from adjust_torch.measurements.inclusions import ray_errors
from adjust_torch.measurements.measurements import Measurements, Piece
from adjust_torch.physics.forward import linear_model
from adjust_torch.physics.model import SpectralModel
from adjust_torch.tensors import in_batches, rounding, solved

# A ray with no usable channel keeps this share of a typical ray's weight, which holds it where it is.
_LEAST_WEIGHT = 1e-4
# Line integrals that are negative by this many deviations count, once they make this share of the data.
_BEYOND_NOISE, _MOST_NEGATIVE = 3.0, 0.03
# Beam hardening misleads the first guess the more, the denser the object: one more step for so many e-folds.
_E_FOLDS_A_STEP = 2.5
# It leaves that guess off by about this share, and each step takes nine tenths of that away.
_HARDENING = 0.01
# Beside the bulk, a material usually has about this share of its longest possible line integral.
_USUAL, _OF_AN_AGENT = 0.1, 0.015
# No calibration gets the attenuation in wide bins right to better than this share.
_MODEL_ERROR = 1e-3
# A map whose noise is this many times its size is held back, by at most this share of its own curvature.
_LOOSE, _MOST_INERTIA = 3.0, 0.01


class LineIntegrals(NamedTuple):
    """Attributes:

    target: (M, *sinogram_shape) their best estimate, ray by ray.
    curvature: (M, M, *sinogram_shape) the inverse of its covariance; None if all rays are weighed alike.
    """

    target: Tensor
    curvature: Tensor | None = None


def normal_equations(slopes: Tensor, weights: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Each ray's (M, M, *rays) curvature and (M, *rays) pull, for (C, M, *rays) or (C, M) slopes."""
    if slopes.ndim == 2:
        products = (slopes[:, None] * slopes[:, :, None]).permute(1, 2, 0)
        return torch.tensordot(products, weights, 1), torch.tensordot(slopes.T, weights * residual, 1)
    if suits_cpu_kernel(slopes, weights, residual) and slopes[:, 0].shape == weights.shape == residual.shape:
        curvature, pull = (
            slopes.new_empty(slopes.shape[1], *slopes.shape[1:]),
            slopes.new_empty(slopes.shape[1:]),
        )
        given = (slopes.flatten(2), weights.flatten(1), residual.flatten(1))
        in_batches("normal_equations", *given, curvature.flatten(2), pull.flatten(1))
        return curvature, pull
    weighted = slopes * weights[:, None]
    curvature = torch.stack([(weighted * one[:, None]).sum(0) for one in slopes.unbind(1)])
    return curvature, (weighted * residual[:, None]).sum(0)


class RayStep(NamedTuple):
    """One step on some rays, in coordinates in which a typical ray's noise is white.

    Attributes:
        step, curvature: (M, *rays) and (M, M, *rays). The second may be empty if it is not needed.
        fitted, weights, residual: (C, *rays) before the step.
        slopes: (C, M, *rays), or (C, M) for the linear model.
    """

    step: Tensor
    curvature: Tensor
    fitted: Tensor
    weights: Tensor
    residual: Tensor
    slopes: Tensor


def ray_step(
    model: SpectralModel,
    root: Tensor,
    piece: Piece,
    lengths: Tensor,
    damping: Tensor | None = None,
    needs_curvature: bool = True,
    has_metal: bool = False,
) -> RayStep:
    """From (M, *rays) line integrals, under the `model` of these very rays.

    `root` (M, M) times its transpose is a typical ray's covariance. In its coordinates single precision is
    enough, however alike the spectra are. `damping` (M, M) is added to the curvature there. If the object
    `has_metal`, each ray has the errors of `ray_errors`.
    """
    model = thinned(model, lengths)
    whitened = model.mixed(root.T)
    fitted, slopes = (
        model.with_slopes(lengths, of=whitened) if model.energies else (model(lengths), whitened.spectra.T)
    )
    least = _LEAST_WEIGHT * torch.eye(len(root), dtype=root.dtype, device=root.device)
    least = (least if damping is None else least + damping).to(fitted)
    given = (fitted, slopes, piece.attenuation, piece.noise.open_beam, piece.noise.growth, least)
    if fitted.dtype == torch.float32 and suits_cpu_kernel(*given) and not has_metal:
        return _compiled_step(piece, fitted, slopes, least, needs_curvature)
    weights, residual = piece.noise.scoring(piece.attenuation, fitted)
    weights = weights if piece.mask is None else weights.masked_fill(piece.mask, 0)
    if has_metal:
        return _step_beside_errors(piece, fitted, weights, residual, slopes, least)
    return RayStep(*_solution(slopes, weights, residual, least), fitted, weights, residual, slopes)


def _solution(slopes: Tensor, weights: Tensor, residual: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    curvature, pull = normal_equations(slopes, weights, residual)
    curvature += least[(..., *[None] * (pull.ndim - 1))]
    return solved(curvature, pull, rounding(curvature)), curvature


def _step_beside_errors(
    piece: Piece, fitted: Tensor, weights: Tensor, residual: Tensor, slopes: Tensor, least: Tensor
) -> RayStep:
    """Each ray's own errors are fitted too, and taken out of its residual and its curvature."""
    shapes, variance = ray_errors(piece.attenuation, fitted, piece.noise)
    weights, size = weights / (1 + weights * variance), len(least)
    own = slopes.view(*slopes.shape, *[1] * (shapes.ndim - slopes.ndim)).expand(-1, -1, *shapes.shape[2:])
    least = torch.block_diag(least, torch.eye(shapes.shape[1]).to(least))
    step, curvature = _solution(torch.cat([own, shapes], 1), weights, residual, least)
    while len(curvature) > size:
        curvature = curvature[:-1, :-1] - curvature[:-1, -1:] * (curvature[-1:, :-1] / curvature[-1, -1])
    return RayStep(step[:size], curvature, fitted, weights, residual - (shapes * step[size:]).sum(1), slopes)


def _compiled_step(
    piece: Piece, fitted: Tensor, slopes: Tensor, least: Tensor, needs_curvature: bool
) -> RayStep:
    from adjust_torch.measurements.expansion_cpu import step_rays  # numba is slow to import.

    (channels, *rays), size, photons = fitted.shape, len(least), piece.noise.open_beam.reciprocal()
    photons = photons if piece.mask is None else photons * ~piece.mask
    photons = photons.expand(channels, *rays if photons[0].numel() > 1 else photons.shape[1:])
    step, curvature = fitted.new_empty(size, *rays), fitted.new_empty(size * needs_curvature, size, *rays)
    weights, residual = fitted.new_empty(2, *fitted.shape)
    growths = piece.noise.growth.clamp_min(1e-6).flatten().expand(channels)
    flat = (one.flatten(1) for one in (piece.attenuation, fitted, curvature, weights, residual, step))
    in_batches(step_rays, least, growths, photons.flatten(1), slopes.reshape(channels, size, -1), *flat)
    return RayStep(step, curvature, fitted, weights, residual, slopes)


@dataclass(frozen=True)
class Reduction:
    """What the rays of one scan share under one model. Float64 matrices.

    Attributes:
        spectra: (M, C) as the beam inside the object sees them.
        typical: (M, M) covariance of a typical ray's line integrals; finite even for spectra that are alike.
        root: its Cholesky factor.
        misfits: in deviations, what beam hardening may leave of a first guess and of each step before the
            last.
        longest: (M,) the line integral of each material that would explain the densest ray alone.
        damping: (M,) added to the curvature of each line integral; `typical` includes it.
        bulk: the material that is most like the object.
        agents: for dense inclusions in a soft object, (M,) whether each material is an agent that could pass
            for them.
        grid_errors: (M,) by how much a ray's line integrals may differ from those of the best maps.
    """

    model: SpectralModel
    spectra: Tensor
    typical: Tensor
    root: Tensor
    misfits: Tensor
    longest: Tensor
    damping: Tensor
    bulk: int
    agents: Tensor | None = None
    grid_errors: Tensor | None = None

    @classmethod
    def of(cls, data: Measurements, model: SpectralModel, agents: Tensor | None = None) -> Self:
        spectra = effective_spectra(data, model)
        curvature = spectra.double() / data.variance @ spectra.double().T
        densest = (data.peak.square() / data.variance).sum().clamp(1e-30, 1e11)
        longest = (densest / curvature.diagonal().clamp_min(1e-300)).sqrt()
        damping = (3 * longest).pow(-2)
        typical = torch.linalg.inv_ex(curvature + damping.diag()).inverse
        misfit = max(_HARDENING * float(densest.sqrt()) * bool(model.energies), 1.0)
        steps = int(data.peak.max() / _E_FOLDS_A_STEP) + (data.mask is not None) + int(math.log10(misfit))
        misfits = (misfit / 10 ** torch.arange(min(steps, 4) + 1, device=longest.device)).clamp_min(1)
        return cls(
            model,
            spectra,
            typical,
            torch.linalg.cholesky_ex(typical).L,
            misfits,
            longest,
            damping,
            bulk_material(data, spectra),
            agents,
        )

    @property
    def has_metal(self) -> bool:
        """In a rock most rays graze some grain, and their errors are no exception."""
        return self.agents is not None

    @property
    def coarseness(self) -> Tensor:
        """A typical ray's variance with the polychromatic model's error, over that of its noise alone."""
        return (self.misfits[0] * (_MODEL_ERROR / _HARDENING)).square().clamp_min(1)

    def near(self, sizes: Tensor, grid_errors: Tensor) -> Self:
        """For expansions around maps.

        Noise of (M,) `sizes` in the line integrals would be as large as the maps.

        The data cannot share out a pair such as water and fat, and each ray would send its noise a different
        way along that valley. So a step along it is damped, which leaves the fixed point as it is.
        """
        variance, curvature = self.typical.diagonal(), torch.linalg.inv_ex(self.typical).inverse
        is_loose = variance / (variance + (_LOOSE * sizes).square())
        inertia = (is_loose * (_LOOSE / sizes).square()).minimum(_MOST_INERTIA * curvature.diagonal())
        typical = torch.linalg.inv_ex(curvature + inertia.diag()).inverse
        root, damping = torch.linalg.cholesky_ex(typical).L, self.damping + inertia
        return replace(self, typical=typical, root=root, damping=damping, grid_errors=grid_errors)

    def line_integrals(self, data: Measurements, anchor: Tensor | None, weigh_rays: bool) -> LineIntegrals:
        """Expanded around the (M, *sinogram_shape) `anchor`, or else from the rays alone."""
        target = empty(data.sinograms, len(self.root), *data.sinograms.shape[1:])
        curvature = empty(target, len(target), *target.shape) if weigh_rays else None
        root, inverse = self.root.to(target), torch.linalg.inv_ex(self.root).inverse.to(target)
        is_plain = not (weigh_rays or self.model.energies or data.unusable_share.any() or self.has_metal)
        damping = self._whitened(self.damping)
        if anchor is None and (self.model.energies or self.has_metal):
            # Each ray has a weak direction of its own, whose noise would leak into the others' strong ones.
            # So the step is damped, and lengthened again as a typical ray's would be.
            held = self._whitened(self._usual.pow(-2))
            damping, root = damping + held, (self.root + self.root @ held).to(root)
        for piece in data.blocks(self.model.energies):
            if is_plain:
                target[:, *piece.rays] = self._unmixed(data, piece.unbiased, self.typical)
                continue
            model = self.model.at(piece.attenuation, piece.place)
            lengths = self._guess(data, model, piece) if anchor is None else anchor[:, *piece.rays]
            if anchor is not None and self.grid_errors is not None:
                # Beside metal the grid's error is many e-folds, too much for one step.
                for _ in self.misfits[2:4]:
                    lengths = self._stepped(model, piece, lengths, self.grid_errors.pow(-2))
            found = ray_step(model, self.root, piece, lengths, damping, weigh_rays, self.has_metal)
            target[:, *piece.rays] = lengths + torch.tensordot(root, found.step, 1)
            if curvature is not None:
                curvature[:, :, *piece.rays] = torch.einsum(
                    "am,ab...,bn->mn...", inverse, found.curvature, inverse
                )
        return LineIntegrals(target, curvature)

    def is_infeasible(self, data: Measurements) -> bool:
        """Whether the rays need negative amounts of the materials, as when the object holds another one."""
        attenuation, noise = data.sample.attenuation, data.sample.noise
        unmix = self.typical @ (self.spectra.double() / data.variance)
        deviations = torch.tensordot(unmix.square(), noise.variance(attenuation).double(), 1).sqrt()
        lacking = (-torch.tensordot(unmix, attenuation.double(), 1) - _BEYOND_NOISE * deviations).relu()
        lacking *= ~data.sample.unusable(attenuation).any(0)
        return bool(linear_model(lacking, self.spectra.double()).norm() > _MOST_NEGATIVE * attenuation.norm())

    def _guess(self, data: Measurements, model: SpectralModel, piece: Piece) -> Tensor:
        """Line integrals near enough for one more step, which do not follow the noise far."""
        ridges, covariance = self._guessing
        if data.unusable_share.any() or self.has_metal:
            # A starved value is far too low, and must not count as a typical one does.
            weights = ~piece.noise.is_starved(piece.level) / piece.noise.variance(piece.level).double()
            curvature, pull = normal_equations(self.spectra.double().T, weights, piece.level.double())
            held = (ridges[0] + self.damping).view(-1, *[1] * (pull.ndim - 1))
            lengths = solved(curvature, pull, held).to(piece.level)
        else:
            lengths = self._unmixed(data, piece.level, covariance)
        for ridge in ridges[1:]:
            lengths = self._stepped(model, piece, self._plausible(lengths), ridge)
        return self._plausible(lengths)

    @cached_property
    def _usual(self) -> Tensor:
        """(M,) line integrals. Behind metal an edge is lost, and an agent must not take the metal's place."""
        return self.longest * (
            _USUAL if self.agents is None else torch.where(self.agents, _OF_AN_AGENT, _USUAL)
        )

    @cached_property
    def _guessing(self) -> tuple[Tensor, Tensor]:
        """(steps, M) ridges of the first guess and of the steps after it, and that guess's covariance."""
        # What the channels cannot share out goes to the bulk, or each ray would harden as no real one does.
        ridges = self.misfits[:, None].square() * self._usual.pow(-2)
        ridges[:, self.bulk] = self.damping[self.bulk]
        curvature = torch.linalg.inv_ex(self.typical).inverse + ridges[0].diag()
        return ridges, torch.linalg.inv_ex(curvature).inverse

    def _stepped(self, model: SpectralModel, piece: Piece, lengths: Tensor, damping: Tensor) -> Tensor:
        step = ray_step(model, self.root, piece, lengths, self._whitened(damping), False, self.has_metal).step
        return lengths + torch.tensordot(self.root.to(step), step, 1)

    def _plausible(self, lengths: Tensor) -> Tensor:
        """Far below zero the softest photons would take over. The bulk pays for what is added."""
        if not self.model.energies:
            return lengths
        longest = self.longest.to(lengths).view(-1, *[1] * (lengths.ndim - 1))
        shares = lengths / longest
        shares[self.bulk] -= (-0.02 - shares).relu_().sum(0)
        return shares.clamp_min_(-0.02).mul_(longest)

    def _unmixed(self, data: Measurements, attenuation: Tensor, covariance: Tensor) -> Tensor:
        unmix = covariance @ (self.spectra.double() / data.variance)
        return torch.tensordot(unmix.to(attenuation), attenuation, 1)

    def _whitened(self, damping: Tensor) -> Tensor:
        return self.root.T * damping @ self.root

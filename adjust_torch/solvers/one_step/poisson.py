"""The polychromatic Poisson model that the five one-step methods share.

A ray whose maps have line integrals p transmits exp(-spectra^T p) at each of E energies. A channel expects
its open-beam count times the response-weighted mean of those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics.forward import Beam
from adjust_torch.physics.noise import ZERO_COUNT
from adjust_torch.problem import Problem
from adjust_torch.projectors import Projector
from adjust_torch.result import Choices, Result
from adjust_torch.solvers.methods._loop import Stepper, chunks, inner, run
from adjust_torch.solvers.methods._naming import KnownMaterialsOptions, known_materials, known_result
from adjust_torch.solvers.monitor import Monitor

# Attenuation is held to this range, so that an iterate far from the solution stays finite in float32.
_ATTENUATION_RANGE = (-20.0, 50.0)


@dataclass(frozen=True)
class ExpectedRays:
    """Some rays of a scan: (E, n) attenuation of the maps; (C, n) counts and open beam, both 0 if masked."""

    attenuation: Tensor
    counts: Tensor
    open_beam: Tensor


@dataclass(frozen=True)
class PoissonModel:
    """Counts and their model, for known materials.

    Attributes:
        spectra: (M, E) attenuation of the materials.
        beam: of the mean pixel; None for an ideal detector, whose channels are the energies.
        sinograms, counts, open_beam: (C, *sinogram_shape), all zero where masked.
        channel_spectra: (M, C) attenuation as the channels see it in the open beam.
        typical_counts: (C,) behind the object.
    """

    projector: Projector
    names: list[str]
    spectra: Tensor
    beam: Beam | None
    sinograms: Tensor
    counts: Tensor
    open_beam: Tensor
    channel_spectra: Tensor
    typical_counts: Tensor

    @classmethod
    def of(cls, problem: Problem, options: KnownMaterialsOptions, solver: str) -> Self:
        if problem.photons is None:
            raise InputError(
                f"Solver {solver!r} models photon counts, so it needs the open-beam counts. Give photons, or "
                "simulate with noise=poisson on an object that lets them through, as +experiment=mory does."
            )
        known, data = known_materials(problem, options, solver), problem.sinograms
        open_beam = problem.photons.expand_as(data)
        if problem.mask is not None:
            open_beam = open_beam.masked_fill(problem.mask, 0)
        counts = data.neg().exp_().mul_(open_beam)
        counts.masked_fill_((counts - ZERO_COUNT).abs() < 1e-3, 0)  # It stands for no photon at all.
        thickness = data.mean(0).clamp(min=0).flatten()
        good = (open_beam > 0).flatten(1).to(data) @ thickness
        mean_beam, mean_data = ((v.flatten(1) @ thickness / good).nan_to_num() for v in (open_beam, data))
        fine, response = known.fine_spectra, known.response
        model = cls(
            problem.projector,
            known.names,
            (known.spectra if fine is None else fine).detach().to(data),
            None if response is None else Beam(response.to(data)),
            data,
            counts,
            open_beam,
            known.spectra.detach().to(data),
            mean_beam * mean_data.neg().exp(),
        )
        model._check(solver)
        return model

    def _check(self, solver: str) -> None:
        if not self.counts.isfinite().all() or not self.typical_counts.sum() >= 1:
            raise InputError(
                f"Solver {solver!r} models photon counts, but photons * exp(-sinograms) is not a count that "
                "a detector could record behind this object. Check the sinograms, or use the solver 'adjust'."
            )
        information = self.information()
        scales = information.diagonal().sqrt()
        if not scales.all() or torch.linalg.eigvalsh(information / scales / scales[:, None])[0] < 1e-7:
            raise InputError(
                f"Solver {solver!r} needs materials that the channels can tell apart, and these "
                f"{len(self.names)} are not. Name fewer in its option materials, or use the solver 'adjust'."
            )

    def information(self) -> Tensor:
        """(M, M) float64 Fisher information on the line integrals of a typical ray."""
        spectra = self.channel_spectra.double()
        return spectra * self.typical_counts @ spectra.T

    def noise(self) -> Tensor:
        """(M,) roughly the standard deviation of a voxel in maps with no prior."""
        geometry = self.projector.geometry
        variances = torch.linalg.inv(self.information()).diagonal()
        width = geometry.detector_spacings[-1] / geometry.magnification
        return (variances * width / geometry.views / geometry.pixel_sizes[-1] ** 3).sqrt().to(self.counts)

    def empty_maps(self) -> Tensor:
        return self.counts.new_zeros(len(self.names), *self.projector.geometry.shape)

    def ray_lengths(self) -> Tensor:
        """(*sinogram_shape) the projection of an image of ones."""
        return self.projector(self.counts.new_ones(self.projector.geometry.shape))

    def to_channels(self, by_energy: Tensor) -> Tensor:
        """(..., C, n) from (..., E, n)."""
        return (
            by_energy
            if self.beam is None
            else self.beam.detect(by_energy.movedim(-2, 0))[:, 0].movedim(0, -2)
        )

    def to_energies(self, by_channel: Tensor) -> Tensor:
        return by_channel if self.beam is None else self.beam.spread(by_channel)

    def over_rays(
        self, function: Callable[..., Sequence[Tensor]], lines: Tensor, *others: Tensor
    ) -> list[Tensor]:
        """`function(ExpectedRays, *others)` for the line integrals `lines`, a few rays at a time.

        `others` are (K, *sinogram_shape), and the function sees views (K, n) of them. It returns tensors
        (..., n), which come back as (..., *sinogram_shape).
        """
        flat = [values.flatten(1) for values in (lines, self.counts, self.open_beam, *others)]
        pieces = []
        for rays in chunks(flat[0], 2 * self.spectra.shape[1]):
            some_lines, counts, open_beam, *rest = (values[:, rays] for values in flat)
            attenuation = (self.spectra.T @ some_lines).clamp_(*_ATTENUATION_RANGE)
            pieces.append(function(ExpectedRays(attenuation, counts, open_beam), *rest))
        return [torch.cat(parts, -1).unflatten(-1, lines.shape[1:]) for parts in zip(*pieces, strict=True)]

    def measures(self, maps: Tensor) -> dict[str, Tensor]:
        """The relative residual in log attenuation, and the negative log likelihood above its least."""

        def misfits(rays: ExpectedRays, sinograms: Tensor) -> list[Tensor]:
            transmission = self.to_channels(rays.attenuation.neg().exp_())
            misfit = (sinograms + transmission.log()).masked_fill_(rays.open_beam == 0, 0)
            cost = rays.open_beam * transmission - rays.counts * (1 + misfit)
            return [misfit.square().sum(0), cost.sum(0)]

        misfit, cost = self.over_rays(misfits, self.projector(maps), self.sinograms)
        residual = (misfit.sum() / inner(self.sinograms, self.sinograms)).sqrt()
        return {"residual": residual, "cost": cost.double().sum()}


def per_material(values: float | list[float], name: str, model: PoissonModel) -> Tensor:
    """(M, 1, ...) from an option that is one number, or one for each material."""
    count = len(model.names)
    listed = list(values) if isinstance(values, list | tuple) else [values] * count
    if len(listed) != count:
        raise InputError(f"{name} must be one number or {count}, one for each material, not {len(listed)}.")
    return model.counts.new_tensor(listed).view(-1, *[1] * model.projector.geometry.ndim)


def one_step_result(
    problem: Problem,
    model: PoissonModel,
    method: Stepper,
    options: KnownMaterialsOptions,
    monitor: Monitor,
    stops: Sequence[tuple[str, float, str]] = (),
) -> Result:
    """Run a method that keeps its maps as state["maps"]."""
    reason = run(method, options, monitor, stops)
    result = known_result(problem, model.names, method.state["maps"], monitor, reason)
    result.details |= Choices(data_term="linear" if model.beam is None else "polychromatic").details()
    if (scanner := problem.dictionary.scanner) is not None and scanner.flaws:
        result.warnings.append(
            f"This method knows one response for all rays, and leaves out the scanner's "
            f"{' and '.join(scanner.flaws)}. The solver 'adjust' models all of it."
        )
    return result

"""The default solver's iteration as a differentiable module."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.nn.choice import NO_ENTRY, choose_entries, describe
from adjust_torch.nn.dictionary import FixedDictionary, LearnableDictionary
from adjust_torch.nn.estimates import amplitudes, noise_variance, unmix
from adjust_torch.nn.fixed_point import Step, implicit, unrolled
from adjust_torch.phantoms.phantom import check_count
from adjust_torch.physics import Dictionary
from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.maps.iteration import Iteration, prepare, ramp_preconditioner
from adjust_torch.solvers.joint.maps.prior import USUAL_WEIGHT, Prior, grid_variance, prior_for, stride_for
from adjust_torch.solvers.methods.adjust import EMPTY
from adjust_torch.tensors import as_float_tensor

_MOST_ITERATIONS = 10**6


class Decomposition(NamedTuple):
    """What the layer returns with `return_all=True`.

    Attributes:
        maps: (B, M, *shape).
        spectra: (B, M, C), `coefficients` times the dictionary.
        coefficients: (B, M, D), 1 at each map's entry and 0 elsewhere.
        entries: (B, M) the dictionary's row for each map, or -1 for an empty map. See `ADJUSTLayer.names`.
    """

    maps: Tensor
    spectra: Tensor
    coefficients: Tensor
    entries: Tensor


class ADJUSTLayer(nn.Module):
    """(B, C, *sinogram_shape) log attenuation to (B, M, *shape) material maps, under the linear model.

    Each scan's materials are identified as `reconstruct` does, and its maps come in the dictionary's order;
    if it holds fewer than M, the last maps are zero. That choice is the one thing held constant in the
    backward pass. Gradients reach the sinograms, the dictionary and all parameters.

    Args:
        n_materials: M. None takes all of `materials`, or else of the dictionary.
        materials: names to use for every scan, in this order, instead of identifying them.
        prior: a module from (B, M, *shape) to the same shape, applied in each step after total variation.
            It sees each map divided by its amplitude, so values lie between about 0 and 1.
        tv_weight: first weight of total variation, in units of the noise; 0 is off.
        noise: standard deviation of the sinograms, one number or (C,). None estimates it for each scan.
        sum_bound: on the sum of the maps in a voxel; None for no bound.
        mode: "unrolled" differentiates the steps taken. "implicit" differentiates their limit, in memory
            that does not grow with `iterations`.
        checkpoint: in unrolled mode, redo each step in the backward pass rather than keep its activations.
        backward_iterations: of the implicit backward pass; None for as many as `iterations`.

    Attributes:
        log_step: parameter; logarithm of a factor on the solver's step size.
        log_tv_weight: parameter, or None without total variation.
    """

    ramp: Tensor
    variance: Tensor | None
    fixed_entries: Tensor | None

    def __init__(
        self,
        projector: Projector,
        dictionary: Dictionary | LearnableDictionary,
        n_materials: int | None = None,
        iterations: int = 20,
        *,
        materials: Sequence[str] | None = None,
        prior: nn.Module | None = None,
        tv_weight: float = USUAL_WEIGHT,
        noise: Any = None,
        sum_bound: float | None = 1.0,
        mode: Literal["unrolled", "implicit"] = "unrolled",
        checkpoint: bool = False,
        backward_iterations: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(projector, Projector):
            raise InputError(f"projector must be a Projector(geometry), not a {type(projector).__name__}.")
        check_count(iterations, "iterations", 1, _MOST_ITERATIONS)
        _check_mode(mode, checkpoint, backward_iterations)
        _check_priors(prior, tv_weight, sum_bound)
        self.projector, self._scanner = projector, describe(projector)
        self._stride = stride_for(projector.geometry)
        self.dictionary = _as_module(dictionary)
        self.iterations, self.backward_iterations = iterations, backward_iterations
        self.mode, self.checkpoint, self.sum_bound, self.prior = mode, checkpoint, sum_bound, prior
        table = self.dictionary.table.detach()
        self.log_step = nn.Parameter(table.new_zeros(()))
        self.log_tv_weight = nn.Parameter(table.new_tensor(math.log(tv_weight))) if tv_weight else None

        fixed = _fixed_entries(Dictionary(table, self.dictionary.names), n_materials, materials)
        self.n_materials = int(n_materials or len(table)) if fixed is None else len(fixed)
        constants = {
            "fixed_entries": fixed,
            "variance": None if noise is None else _checked_noise(noise, table).square(),
            # The automatic back end, because the chosen one may need a device that comes with `to`.
            "ramp": ramp_preconditioner(Projector(projector.geometry), table),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, sinograms: Any, entries: Tensor | None = None, *, return_all: bool = False) -> Any:
        """The maps, or with `return_all` a `Decomposition`.

        Args:
            entries: (B, M) the dictionary's row for each map of each scan, instead of `identify`.
        """
        sinograms = self._checked(sinograms)
        device = sinograms.device.type
        prior = self._prior_under_present_autocast(device)
        with torch.autocast(device, enabled=False):
            atoms = self.dictionary().to(sinograms)
            if entries is None:
                entries = self._identify(sinograms, atoms)
            else:
                entries = self._checked_entries(entries, sinograms)
            coefficients = (entries[..., None] == torch.arange(len(atoms), device=atoms.device)).to(atoms)
            spectra = coefficients @ atoms
            iteration, smoothness = self._prepare(sinograms, spectra)
            maps = self._solve(iteration, self._step(iteration, smoothness, prior))
            maps = maps * iteration.scale * (entries != NO_ENTRY).view(iteration.scale.shape)
        return Decomposition(maps, spectra, coefficients, entries) if return_all else maps

    def identify(self, sinograms: Any) -> Tensor:
        """The (B, M) entries that `forward` would use. Passing them to it saves finding them again."""
        sinograms = self._checked(sinograms)
        return self._identify(sinograms, self.dictionary().to(sinograms))

    def names(self, entries: Tensor) -> list[list[str]]:
        """The material of each map of each scan, from (B, M) entries."""
        names = self.dictionary.names
        return [[EMPTY if entry == NO_ENTRY else names[entry] for entry in scan] for scan in entries.tolist()]

    def extra_repr(self) -> str:
        return f"n_materials={self.n_materials}, iterations={self.iterations}, mode={self.mode!r}"

    def _identify(self, sinograms: Tensor, atoms: Tensor) -> Tensor:
        if self.fixed_entries is not None:
            return self.fixed_entries.to(sinograms.device).repeat(sinograms.shape[0], 1)
        return choose_entries(
            sinograms.detach(), atoms.detach(), self._scanner, self.n_materials, self.sum_bound
        )

    def _prepare(self, sinograms: Tensor, spectra: Tensor) -> tuple[Iteration, Prior]:
        geometry, ramp = self.projector.geometry, self.ramp.to(sinograms)
        if self.variance is None:
            variance = noise_variance(sinograms)
        else:
            variance = self.variance.to(sinograms.device, torch.float64)[None]
        line_integrals, covariance = unmix(sinograms, spectra, variance)
        scale = amplitudes(self.projector, ramp, line_integrals, self.sum_bound)
        grid = grid_variance(geometry) * torch.eye(self.n_materials, device=scale.device, dtype=torch.float64)
        covariance = covariance / (scale.double()[:, None] * scale.double()[..., None]) + grid

        stride = self._stride * self.log_step.to(covariance).exp()
        smoothness = prior_for(geometry, covariance, stride).to(sinograms)
        # Clean data give equal eigenvalues, where eigenvectors have no derivative. The preconditioner only
        # sets the pace, so it gets a covariance with them spread apart.
        spread = covariance + grid * torch.linspace(0, 0.1, self.n_materials, device=scale.device)
        target = line_integrals / scale[(..., *[None] * geometry.ndim)]
        iteration = prepare(self.projector, ramp, target, spread, smoothness.step_size, scale, self.sum_bound)
        return replace(iteration, covariance=covariance.to(sinograms)), smoothness

    def _step(
        self, iteration: Iteration, smoothness: Prior, prior: Callable[[Tensor], Tensor] | None
    ) -> Step:
        # Every voxel is treated as an edge, which keeps the step the same from first to last.
        flatness, log_weight = iteration.target.new_zeros(()), self.log_tv_weight
        smooth = None if log_weight is None else smoothness.denoiser(log_weight.to(flatness).exp(), flatness)

        def denoise(maps: Tensor, flux: Tensor) -> tuple[Tensor, Tensor]:
            if smooth is not None:
                maps, flux = smooth(maps, flux)
            return maps if prior is None else prior(maps), flux

        return lambda old: iteration.step(old, denoise)

    def _solve(self, iteration: Iteration, step: Step) -> Tensor:
        if self.mode == "unrolled" or not torch.is_grad_enabled():
            return unrolled(step, iteration.start(), self.iterations, self.checkpoint)
        # The implicit backward pass calls autograd itself, which the compiler cannot trace.
        solve = torch.compiler.disable(implicit) if torch.compiler.is_compiling() else implicit
        with torch.no_grad():
            start = iteration.start()
        return solve(step, start, self.iterations, self.backward_iterations or self.iterations)

    def _prior_under_present_autocast(self, device: str) -> Callable[[Tensor], Tensor] | None:
        """The iteration needs full precision, but the prior may have what the caller asked for."""
        if (prior := self.prior) is None:
            return None
        dtype, enabled = torch.get_autocast_dtype(device), torch.is_autocast_enabled(device)

        def denoise(maps: Tensor) -> Tensor:
            with torch.autocast(device, dtype, enabled):
                result: Tensor = prior(maps)
            if not isinstance(result, Tensor) or result.shape != maps.shape:
                raise InputError(f"prior must return one tensor shaped like its input, {tuple(maps.shape)}.")
            return result.to(maps)

        return denoise

    def _checked(self, sinograms: Any) -> Tensor:
        checked = as_float_tensor(sinograms, "sinograms")
        expected = (self.dictionary.table.shape[1], *self.projector.geometry.sinogram_shape)
        if checked.shape[1:] != expected or not checked.shape[0]:
            axes = "views, detectors" if len(expected) == 3 else "detector_rows, views, detectors"
            raise InputError(
                f"sinograms have shape {tuple(checked.shape)}, but the layer needs (batch, channels, {axes}) "
                f"= (B, {', '.join(map(str, expected))}). For one scan pass sinograms[None]."
            )
        if not torch.compiler.is_compiling() and not checked.isfinite().all():
            raise InputError("sinograms hold NaN or infinite values; replace them, as the layer has no mask.")
        return checked

    def _checked_entries(self, entries: Any, sinograms: Tensor) -> Tensor:
        expected, rows = (sinograms.shape[0], self.n_materials), len(self.dictionary.names)
        if not isinstance(entries, Tensor) or entries.shape != expected or entries.is_floating_point():
            raise InputError(f"entries must be an integer tensor of shape (batch, n_materials) = {expected}.")
        if not torch.compiler.is_compiling() and ((entries < NO_ENTRY) | (entries >= rows)).any():
            raise InputError(
                f"entries must be rows 0 to {rows - 1} of the dictionary, or -1 for no material."
            )
        return entries.to(sinograms.device)


def _as_module(dictionary: Dictionary | LearnableDictionary) -> FixedDictionary:
    if isinstance(dictionary, LearnableDictionary):
        return dictionary
    module = FixedDictionary(dictionary)
    if dictionary.response is not None:
        warnings.warn(
            "ADJUSTLayer fits the linear model, so it does not correct beam hardening within the channels "
            "of this dictionary; reconstruct does.",
            AdjustWarning,
            stacklevel=3,
        )
    return module


def _fixed_entries(
    dictionary: Dictionary, n_materials: int | None, materials: Sequence[str] | None
) -> Tensor | None:
    """(M,) if the arguments leave no choice of materials."""
    if n_materials is not None:
        check_count(n_materials, f"With {len(dictionary)} entries, n_materials", 1, len(dictionary))
    if materials is None and n_materials not in (None, len(dictionary)):
        return None
    names = dictionary.names if materials is None else dictionary.select(materials).names
    if n_materials not in (None, len(names)):
        raise InputError(f"n_materials={n_materials}, but {len(names)} materials are given. Leave one out.")
    return torch.tensor([dictionary.index(name) for name in names], device=dictionary.spectra.device)


def _check_mode(mode: str, checkpoint: bool, backward_iterations: int | None) -> None:
    if mode not in ("unrolled", "implicit"):
        raise InputError(f"mode must be 'unrolled' or 'implicit', not {mode!r}.")
    if checkpoint and mode == "implicit":
        raise InputError("checkpoint=True is for mode='unrolled'; implicit mode keeps only one step anyway.")
    if backward_iterations is not None:
        if mode == "unrolled":
            raise InputError("backward_iterations is for mode='implicit'; set that, or leave it out.")
        check_count(backward_iterations, "backward_iterations", 1, _MOST_ITERATIONS)


def _check_priors(prior: Any, tv_weight: Any, sum_bound: Any) -> None:
    if prior is not None and not isinstance(prior, nn.Module):
        raise InputError(f"prior must be a torch.nn.Module or None, not a {type(prior).__name__}.")
    if not isinstance(tv_weight, Real) or not 0 <= float(tv_weight) < math.inf:
        raise InputError(f"tv_weight must be a number of 0 or more, not {tv_weight!r}.")
    if sum_bound is not None and not (isinstance(sum_bound, Real) and float(sum_bound) > 0):
        raise InputError(f"sum_bound must be positive or None, not {sum_bound!r}.")


def _checked_noise(noise: Any, table: Tensor) -> Tensor:
    deviations, channels = as_float_tensor(noise, "noise").detach().to(table), table.shape[1]
    if deviations.shape not in ((), (channels,)) or not (deviations.isfinite() & (deviations > 0)).all():
        raise InputError(f"noise must be one positive standard deviation, or {channels}: one per channel.")
    return deviations.expand(channels)

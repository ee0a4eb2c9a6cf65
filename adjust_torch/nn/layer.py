"""The default solver's iteration as a differentiable module."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.nn.choice import NO_ENTRY, choose_entries, describe, entries_of
from adjust_torch.nn.dictionary import FixedDictionary, LearnableDictionary, PolychromaticDictionary
from adjust_torch.nn.estimates import noise_variance
from adjust_torch.nn.fixed_point import implicit, unrolled
from adjust_torch.nn.rays import RayTerm, Scans, checked_scans
from adjust_torch.nn.rounds import STEPS_IN_A_ROUND, Rounds, Setting
from adjust_torch.phantoms.phantom import check_count
from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import DENSITY_UNIT
from adjust_torch.physics.model import SpectralModel
from adjust_torch.preprocessing.merging import ChannelMerger
from adjust_torch.priors.material_prior import USUAL_WEIGHT
from adjust_torch.projectors import Projector
from adjust_torch.result import EMPTY
from adjust_torch.solvers.joint.maps.fit import stride_for
from adjust_torch.solvers.joint.maps.iteration import Denoiser, ramp_preconditioner
from adjust_torch.tensors import as_float_tensor, split_mask

_MOST_ITERATIONS = 10**6


class _UsualBound(float):
    """Tells the default from a bound that the caller chose, which also applies to densities."""


_OF_FRACTIONS = _UsualBound(1.0)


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
    """(B, C, *sinogram_shape) log attenuation to (B, M, *shape) material maps.

    Each scan's materials are identified as `reconstruct` does, and its maps come in the dictionary's order;
    if it holds fewer than M, the last maps are zero. That choice is the one thing held constant in the
    backward pass. Gradients reach the sinograms, the dictionary or its scanner, and all parameters.

    Args:
        projector: or a list, if the channels have geometries of their own. Calls then take lists as
            `merge_channels` does, with the batch first in each sinogram.
        dictionary: a `Dictionary`, a `LearnableDictionary` or a `LearnableScanner`.
        n_materials: M. None takes all of `materials`, or else of the dictionary.
        materials: names to use for every scan, in this order, instead of identifying them.
        prior: a function or module from (B, M, *shape) to the same shape, applied in each step after total
            variation. It sees each map divided by its amplitude, so values lie between about 0 and 1.
        tv_weight: first weight of total variation, in units of the noise; 0 is off.
        noise: standard deviation of the sinograms, one number or (C,), for calls without `photons`. None
            estimates it for each scan.
        sum_bound: on the sum of the maps in a voxel; None for no bound. Maps in g/ml get none unless given.
        data_term: "auto" is polychromatic if the dictionary has a response or a scanner.
        mode: "unrolled" differentiates the steps taken. "implicit" differentiates their limit, in memory
            that does not grow with `iterations`.
        checkpoint: in unrolled mode, redo each step in the backward pass rather than keep its activations.
        backward_iterations: of the implicit backward pass; None for as many as `iterations`.

    Attributes:
        log_step: parameter; logarithm of a factor on the solver's step size.
        log_tv_weight: parameter, or None without total variation.
    """

    _merger: ChannelMerger | None = None
    ramp: Tensor
    variance: Tensor | None
    fixed_entries: Tensor | None

    def __init__(
        self,
        projector: Projector | Sequence[Projector],
        dictionary: Dictionary | FixedDictionary,
        n_materials: int | None = None,
        iterations: int = 20,
        *,
        materials: Sequence[str] | None = None,
        prior: Callable[[Tensor], Tensor] | None = None,
        tv_weight: float = USUAL_WEIGHT,
        noise: Any = None,
        sum_bound: float | None = _OF_FRACTIONS,
        mode: Literal["unrolled", "implicit"] = "unrolled",
        checkpoint: bool = False,
        backward_iterations: int | None = None,
        data_term: Literal["auto", "linear"] = "auto",
    ) -> None:
        super().__init__()
        if isinstance(projector, Sequence):
            self._merger = ChannelMerger(projector)
            projector = self._merger.projector
        if not isinstance(projector, Projector):
            raise InputError(f"projector must be a Projector(geometry), not a {type(projector).__name__}.")
        check_count(iterations, "iterations", 1, _MOST_ITERATIONS)
        _check_mode(mode, checkpoint, backward_iterations)
        self.dictionary = _as_module(dictionary, data_term)
        if isinstance(sum_bound, _UsualBound):
            sum_bound = None if self.dictionary.unit == DENSITY_UNIT else 1.0
        _check_priors(prior, tv_weight, sum_bound)
        self.projector, self._description = projector, describe(projector)
        self._stride = stride_for(projector.geometry)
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

    def forward(
        self,
        sinograms: Any,
        entries: Tensor | None = None,
        *,
        photons: Any = None,
        mask: Any = None,
        return_all: bool = False,
    ) -> Any:
        """The maps, or with `return_all` a `Decomposition`.

        Args:
            entries: (B, M) the dictionary's row for each map of each scan, instead of `identify`.
            photons: open-beam counts, which make the misfit Poisson's: (C,), (B, C), a flat field
                (C, [detector_rows,] detectors), or broadcastable to the sinograms.
            mask: True where a measurement is bad, in the same shapes.
        """
        scans = self._checked(sinograms, photons, mask)
        sinograms, device = scans.sinograms, scans.sinograms.device.type
        prior = self._prior_under_present_autocast(device)
        with torch.autocast(device, enabled=False):
            model = self.dictionary.model(sinograms)
            atoms = model.spectra
            entries = (
                self._identify(scans, atoms) if entries is None else self._checked_entries(entries, sinograms)
            )
            coefficients = (entries[..., None] == torch.arange(len(atoms), device=atoms.device)).to(atoms)
            spectra = coefficients @ atoms
            rounds = self._rounds(scans, model, coefficients, spectra)
            length = 1 if self._is_even(scans) else STEPS_IN_A_ROUND
            maps = self._solve(rounds, length, self._denoiser(rounds, prior))
            maps = maps * rounds.scale * (entries != NO_ENTRY).view(rounds.scale.shape)
        if prior is not None and not torch.compiler.is_compiling() and not maps.isfinite().all():
            raise InputError("The maps hold NaN or infinity, which the prior returned or drove them to.")
        return Decomposition(maps, spectra, coefficients, entries) if return_all else maps

    def identify(self, sinograms: Any, *, photons: Any = None, mask: Any = None) -> Tensor:
        """The (B, M) entries that `forward` would use. Passing them to it saves finding them again."""
        scans = self._checked(sinograms, photons, mask)
        return self._identify(scans, self.dictionary().to(scans.sinograms))

    def names(self, entries: Tensor) -> list[list[str]]:
        """The material of each map of each scan, from (B, M) entries."""
        names = self.dictionary.names
        return [[EMPTY if entry == NO_ENTRY else names[entry] for entry in scan] for scan in entries.tolist()]

    def extra_repr(self) -> str:
        return f"n_materials={self.n_materials}, iterations={self.iterations}, mode={self.mode!r}"

    def _is_even(self, scans: Scans) -> bool:
        """Whether the model is linear and all rays weigh the same."""
        is_linear = not isinstance(self.dictionary, PolychromaticDictionary)
        return is_linear and scans.photons is None and scans.mask is None

    def _identify(self, scans: Scans, atoms: Tensor) -> Tensor:
        sinograms = scans.sinograms.detach()
        if self.fixed_entries is not None:
            return self.fixed_entries.to(sinograms.device).repeat(sinograms.shape[0], 1)
        if self._is_even(scans):
            return choose_entries(
                sinograms, atoms.detach(), self._description, self.n_materials, self.sum_bound
            )
        return _eagerly(entries_of)(
            scans, self.projector, _eagerly(self.dictionary.to_dictionary)(), self.n_materials, self.sum_bound
        )

    def _rounds(self, scans: Scans, model: SpectralModel, coefficients: Tensor, spectra: Tensor) -> Rounds:
        sinograms, device = scans.sinograms, scans.sinograms.device
        stride = self._stride * self.log_step.to(device, torch.float64).exp()
        setting = Setting(self.projector, self.ramp.to(sinograms), self.sum_bound, stride)
        variance = None if self.variance is None else self.variance.to(device, torch.float64)[None]
        if self._is_even(scans):
            return setting.even(
                sinograms, spectra, noise_variance(sinograms) if variance is None else variance
            )
        fine = model.fine_spectra
        models = [
            replace(model, spectra=own, fine_spectra=None if fine is None else rows @ fine)
            for own, rows in zip(spectra, coefficients, strict=True)
        ]
        return setting.weighted(sinograms, spectra, RayTerm.of(scans, models, variance))

    def _denoiser(self, rounds: Rounds, prior: Callable[[Tensor], Tensor] | None) -> Denoiser:
        # The prior is not weighed by the maps, which keeps the step the same from first to last.
        log_weight = self.log_tv_weight
        smooth = None if log_weight is None else rounds.smoothness.denoiser(log_weight.to(rounds.scale).exp())

        def denoise(maps: Tensor, flux: Tensor) -> tuple[Tensor, Tensor]:
            if smooth is not None:
                maps, flux = smooth(maps, flux)
            return maps if prior is None else prior(maps), flux

        return denoise

    def _solve(self, rounds: Rounds, length: int, denoise: Denoiser) -> Tensor:
        """Take the layer's steps in rounds of this `length`; the first may be shorter."""
        length = min(length, self.iterations)
        (count, odd), step = divmod(self.iterations, length), rounds.of(length, denoise)
        is_unrolled = self.mode == "unrolled" or not torch.is_grad_enabled()
        with nullcontext() if is_unrolled else torch.no_grad():
            start = rounds.of(odd, denoise)(rounds.start()) if odd else rounds.start()
        if is_unrolled:
            return unrolled(step, start, count, self.checkpoint)
        # The implicit backward pass calls autograd itself, which the compiler cannot trace.
        return _eagerly(implicit)(
            step, start, count, -(-(self.backward_iterations or self.iterations) // length)
        )

    def _prior_under_present_autocast(self, device: str) -> Callable[[Tensor], Tensor] | None:
        """The iteration needs full precision, but the prior may have what the caller asked for."""
        if (prior := self.prior) is None:
            return None
        dtype, enabled = torch.get_autocast_dtype(device), torch.is_autocast_enabled(device)

        def denoise(maps: Tensor) -> Tensor:
            # Before PyTorch 2.13, weights cast without gradients would be cached and reused with them.
            with torch.autocast(device, dtype, enabled, cache_enabled=False):
                result: Tensor = prior(maps.clone())  # It may work in place.
            if not isinstance(result, Tensor) or result.shape != maps.shape:
                raise InputError(f"prior must return one tensor shaped like its input, {tuple(maps.shape)}.")
            return result.to(maps)

        return denoise

    def _checked(self, sinograms: Any, photons: Any, mask: Any) -> Scans:
        if self._merger is not None:
            sinograms, photons, mask = _eagerly(self._merger)(sinograms, photons, mask, batch_axes=1)
        sinograms, hidden = split_mask(sinograms)
        checked = as_float_tensor(sinograms, "sinograms")
        expected = (self.dictionary.table.shape[1], *self.projector.geometry.sinogram_shape)
        if checked.shape[1:] != expected or not checked.shape[0]:
            axes = "views, detectors" if len(expected) == 3 else "detector_rows, views, detectors"
            raise InputError(
                f"sinograms have shape {tuple(checked.shape)}, but the layer needs (batch, channels, {axes}) "
                f"= (B, {', '.join(map(str, expected))}). For one scan pass sinograms[None]."
            )
        return checked_scans(checked, split_mask(photons)[0], split_mask(mask, 1)[0], hidden)

    def _checked_entries(self, entries: Any, sinograms: Tensor) -> Tensor:
        expected, rows = (sinograms.shape[0], self.n_materials), len(self.dictionary.names)
        if not isinstance(entries, Tensor) or entries.shape != expected or entries.is_floating_point():
            raise InputError(f"entries must be an integer tensor of shape (batch, n_materials) = {expected}.")
        if not torch.compiler.is_compiling() and ((entries < NO_ENTRY) | (entries >= rows)).any():
            raise InputError(
                f"entries must be rows 0 to {rows - 1} of the dictionary, or -1 for no material."
            )
        return entries.to(sinograms.device)


def _eagerly(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def _as_module(dictionary: Dictionary | FixedDictionary, data_term: str) -> FixedDictionary:
    if data_term not in ("auto", "linear"):
        raise InputError(f"data_term must be 'auto' or 'linear', not {data_term!r}.")
    if isinstance(dictionary, LearnableDictionary) and dictionary.drops_response and data_term == "auto":
        warnings.warn(
            "A LearnableDictionary is fitted with the linear model, which leaves beam hardening within its "
            "channels uncorrected. Learn the scanner instead (LearnableScanner), or set data_term='linear'.",
            AdjustWarning,
            stacklevel=3,
        )
    if isinstance(dictionary, PolychromaticDictionary) and data_term == "linear":
        raise InputError("A LearnableScanner needs the polychromatic model; leave data_term out.")
    if isinstance(dictionary, FixedDictionary):
        return dictionary
    is_linear = data_term == "linear" or getattr(dictionary, "response", None) is None
    return FixedDictionary(dictionary) if is_linear else PolychromaticDictionary(dictionary)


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
    if prior is not None and (not callable(prior) or isinstance(prior, type)):
        raise InputError(
            f"prior must be a function, a torch.nn.Module or None, not a {type(prior).__name__}."
        )
    if not isinstance(tv_weight, Real) or not 0 <= float(tv_weight) < math.inf:
        raise InputError(f"tv_weight must be a number of 0 or more, not {tv_weight!r}.")
    if sum_bound is not None and not (isinstance(sum_bound, Real) and float(sum_bound) > 0):
        raise InputError(f"sum_bound must be positive or None, not {sum_bound!r}.")


def _checked_noise(noise: Any, table: Tensor) -> Tensor:
    deviations, channels = as_float_tensor(noise, "noise").detach().to(table), table.shape[1]
    if deviations.shape not in ((), (channels,)) or not (deviations.isfinite() & (deviations > 0)).all():
        raise InputError(f"noise must be one positive standard deviation, or {channels}: one per channel.")
    return deviations.expand(channels)

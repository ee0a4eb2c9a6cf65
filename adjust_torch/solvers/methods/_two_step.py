"""The halves of the two-step methods: reconstruction by conjugate gradients, and blind unmixing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from adjust_torch.projectors import Projector
from adjust_torch.solvers.methods._loop import chunks, inner, uniform
from adjust_torch.solvers.options import SolverOptions

# Multiplying never leaves zero, and a processor is slow on the numbers just above it.
_FAINTEST = 1e-12


@dataclass(frozen=True, kw_only=True)
class ReconstructionOptions(SolverOptions):
    """Options of a solver that reconstructs by conjugate gradients.

    Attributes:
        cg_iterations: of the reconstruction. The history counts them on top of `max_iterations`.
        tikhonov: weight of the images' squared norm, for lengths in pixels.
    """

    cg_iterations: int = 20
    tikhonov: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("cg_iterations")


@dataclass(frozen=True, kw_only=True)
class TwoStepOptions(ReconstructionOptions):
    """The options of RU and UR. The defaults are the settings of the authors' code.

    Attributes:
        max_iterations: of the factorisation.
        als_iterations: how many of those, at the end, are alternating least squares. The others are
            multiplicative updates.
        starts: random starts of the factorisation, of which the best is kept.
    """

    needs_count: ClassVar[bool] = True
    scale_free: ClassVar[bool] = True
    max_iterations: int = 130
    als_iterations: int = 30
    starts: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("starts", "als_iterations")


class ConjugateGradients:
    """Minimises |W x - y|^2 + tikhonov |x|^2 for each of a stack of sinograms y, which are 0 where masked."""

    def __init__(self, projector: Projector, sinograms: Tensor, mask: Tensor | None, tikhonov: float) -> None:
        self._projector, self._mask = projector, mask
        self._weight = tikhonov * projector.geometry.pixel_sizes[-1] ** 2
        self._energy = inner(sinograms, sinograms).clamp(min=torch.finfo(sinograms.dtype).tiny)
        images = sinograms.new_zeros(len(sinograms), *projector.geometry.shape)
        self.state = {
            "images": images,
            "direction": torch.zeros_like(images),
            "misfit": sinograms.clone(),
            "descent_energy": torch.ones_like(_energies(images)),
        }

    def iterate(self) -> None:
        images, direction, misfit = (self.state[name] for name in ("images", "direction", "misfit"))
        descent = self._projector.T(misfit).sub_(images, alpha=self._weight)
        energy = _energies(descent)
        direction.mul_(_quotient(energy, self.state["descent_energy"])).add_(descent)
        moved = self._projector(direction)
        if self._mask is not None:
            moved.masked_fill_(self._mask, 0)
        length = _quotient(energy, _energies(moved) + self._weight * _energies(direction))
        images.addcmul_(direction, length)
        misfit.addcmul_(moved, length, value=-1)
        self.state["descent_energy"] = energy

    def measures(self) -> dict[str, Tensor]:
        return {"residual": (_energies(self.state["misfit"]).sum() / self._energy).sqrt()}


class Factorisation:
    """(C, N) `values` as non-negative (M, C) spectra times non-negative (M, N) amounts.

    Multiplicative updates (Lee and Seung 2001) descend slowly but steadily from all starts, which share each
    pass over the values. The best start goes on by alternating least squares with negative values cut off
    (Berry et al. 2007). On its own that is chaotic: cutting can raise the residual, and rounding then decides
    where it ends. The best spectra that it sees are remembered.
    """

    def __init__(self, values: Tensor, count: int, options: TwoStepOptions) -> None:
        self._values = values
        self._energy = _energies(values).double().sum().clamp(min=1e-300)
        self._multiplicative = max(options.max_iterations - options.als_iterations, 0)
        generator = torch.Generator().manual_seed(options.seed)
        spectra = uniform(generator, self._energy, options.starts, count, len(values))
        self.state = {
            "spectra": spectra,
            "amounts": uniform(
                generator, values, options.starts, count, values.shape[1] * bool(self._multiplicative)
            ),
            "best_spectra": spectra[0],
            "best": self._energy.new_ones(()),
            "steps": torch.zeros((), dtype=torch.int64),
        }

    def iterate(self) -> None:
        state, steps = self.state, int(self.state["steps"])
        if steps == self._multiplicative > 0:
            # Least squares work the amounts out afresh, and leave another residual.
            state |= {"spectra": state["best_spectra"][None], "amounts": state["amounts"].new_zeros(0)}
            state["best"] = torch.ones_like(state["best"])
        spectra, is_multiplicative = state["spectra"], steps < self._multiplicative
        update = self._multiplied_amounts if is_multiplicative else self._fitted_amounts
        gram, correlation = spectra.new_zeros(*spectra.shape[:2], spectra.shape[1]), torch.zeros_like(spectra)
        for values, amounts in update(spectra):
            correlation += (amounts.flatten(0, 1) @ values.T).view_as(spectra)
            gram += amounts @ amounts.mT
        misfits = 1 + (spectra * (gram @ spectra - 2 * correlation)).sum((1, 2)) / self._energy
        least, start = misfits.min(0, keepdim=True)
        is_best = least[0] < state["best"]
        state["best_spectra"] = spectra.index_select(0, start)[0].where(is_best, state["best_spectra"])
        state["best"], state["steps"] = least[0].where(is_best, state["best"]), state["steps"] + 1
        if is_multiplicative:
            fitted = spectra * correlation / (gram @ spectra + 1e-300)
            state["spectra"] = fitted.maximum(_FAINTEST * fitted.amax())
            return
        # A spectrum that was cut to nothing would never come back, so it keeps its last value.
        fitted = _least_squares(gram, correlation).relu_()
        lengths = fitted.norm(dim=2, keepdim=True)
        state["spectra"] = (fitted / lengths).where(lengths > 0, spectra)

    def _multiplied_amounts(self, spectra: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Chunks of the values, each with the (starts, M, n) amounts after their update."""
        gram, stacked = (spectra @ spectra.mT).to(self._values), spectra.flatten(0, 1).to(self._values)
        for columns in chunks(self._values):
            values, amounts = self._values[:, columns], self.state["amounts"][..., columns].contiguous()
            if self.state["steps"] > 0:  # The spectra move first, and so take on the scale of the values.
                modelled = (gram @ amounts).clamp_(min=torch.finfo(gram.dtype).tiny)
                amounts.mul_((stacked @ values).view_as(amounts).div_(modelled)).clamp_(min=_FAINTEST)
                self.state["amounts"][..., columns] = amounts
            yield values, amounts

    def _fitted_amounts(self, spectra: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        unmixing = _least_squares(spectra @ spectra.mT, spectra).to(self._values).flatten(0, 1)
        for columns in chunks(self._values):
            values = self._values[:, columns]
            yield values, (unmixing @ values).relu_().unflatten(0, spectra.shape[:2])

    def measures(self) -> dict[str, Tensor]:
        return {"residual": self.state["best"].clamp(min=0).sqrt()}

    def best(self) -> tuple[Tensor, Tensor]:
        """The amounts and the spectra."""
        spectra = self.state["best_spectra"]
        unmixing = _least_squares(spectra @ spectra.T, spectra).to(self._values)
        return (unmixing @ self._values).relu_(), spectra.to(self._values)


def _least_squares(gram: Tensor, correlation: Tensor) -> Tensor:
    """Solve float64 normal equations, also singular ones, without waiting for the device."""
    ridge = 1e-12 * gram.diagonal(dim1=-2, dim2=-1) + 1e-100
    return torch.linalg.solve_ex(gram + torch.diag_embed(ridge), correlation).result


def _energies(stack: Tensor) -> Tensor:
    """The squared norm of each member of a stack, shaped to broadcast against it."""
    return torch.stack([inner(member, member) for member in stack]).view(-1, *[1] * (stack.ndim - 1))


def _quotient(above: Tensor, below: Tensor) -> Tensor:
    """Zero for a channel that is already solved."""
    return (above / below).where(below > 0, 0)

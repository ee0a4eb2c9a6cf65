"""The halves of the two-step methods: reconstruction by conjugate gradients, and blind unmixing."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from adjust_torch.projectors import Projector
from adjust_torch.solvers.methods._loop import chunks, inner, uniform
from adjust_torch.solvers.options import SolverOptions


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
    """The options of RU and UR. The defaults are the published settings.

    Attributes:
        max_iterations: of the factorisation.
        starts: random starts of the factorisation, of which the best is kept.
    """

    scale_free: ClassVar[bool] = True
    max_iterations: int = 100
    starts: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("starts")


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

    This is alternating least squares with negative values cut off (Berry et al. 2007). All starts share each
    pass over the values, and the amounts are kept only as Gram matrices. Cutting can raise the residual, so
    the best spectra seen are remembered.
    """

    def __init__(self, values: Tensor, count: int, options: TwoStepOptions) -> None:
        self._values = values
        self._energy = _energies(values).double().sum().clamp(min=1e-300)
        generator = torch.Generator().manual_seed(options.seed)
        spectra = uniform(generator, self._energy, options.starts, count, len(values))
        self.state = {"spectra": spectra, "best_spectra": spectra[0], "best": self._energy.new_ones(())}

    def iterate(self) -> None:
        spectra = self.state["spectra"]
        unmixing = _least_squares(spectra @ spectra.mT, spectra).to(self._values)
        gram, correlation = spectra.new_zeros(*spectra.shape[:2], spectra.shape[1]), torch.zeros_like(spectra)
        for columns in chunks(self._values):
            values = self._values[:, columns]
            amounts = (unmixing.flatten(0, 1) @ values).relu_()
            correlation += (amounts @ values.T).view_as(spectra)
            amounts = amounts.unflatten(0, spectra.shape[:2])
            gram += amounts @ amounts.mT
        misfits = 1 + (spectra * (gram @ spectra - 2 * correlation)).sum((1, 2)) / self._energy
        least, start = misfits.min(0, keepdim=True)
        is_best = least[0] < self.state["best"]
        self.state["best_spectra"] = spectra.index_select(0, start)[0].where(
            is_best, self.state["best_spectra"]
        )
        self.state["best"] = least[0].where(is_best, self.state["best"])
        # A spectrum that was cut to nothing would never come back, so it keeps its last value.
        fitted = _least_squares(gram, correlation).relu_()
        lengths = fitted.norm(dim=2, keepdim=True)
        self.state["spectra"] = (fitted / lengths).where(lengths > 0, spectra)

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

"""Separable quadratic surrogates with ordered subsets: the core of Long, Weidinger and Mechlem."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from adjust_torch.solvers.one_step.poisson import ExpectedRays, PoissonModel
from adjust_torch.solvers.one_step.roughness import PenaltyOptions, Potential, Roughness


@dataclass(frozen=True, kw_only=True)
class SubsetOptions(PenaltyOptions):
    """Options of a method with ordered subsets.

    Attributes:
        subsets: groups of views, drawn at random, that each make one update in an iteration. A scan with few
            views gets fewer.
    """

    subsets: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("subsets")


# With fewer views a subset says too little about the whole scan, and the iteration wanders.
_FEWEST_VIEWS = 15


class Surrogates:
    """Newton steps, voxel by voxel, on a separable parabola in place of the cost, from empty maps.

    Args:
        curvature: that of the parabola for exp(-l), from l and exp(-l).
    """

    def __init__(
        self,
        model: PoissonModel,
        options: PenaltyOptions,
        potential: Potential,
        subsets: int = 1,
        curvature: Callable[[Tensor, Tensor], Tensor] = lambda _, transmission: transmission,
    ) -> None:
        self.model, self._curvature = model, curvature
        self._roughness = Roughness(model, options, potential, diagonals=True)
        views = torch.randperm(
            model.projector.geometry.views, generator=torch.Generator().manual_seed(options.seed)
        )
        count = max(min(subsets, len(views) // _FEWEST_VIEWS), 1)
        parts = [_some_views(model, part.sort().values.tolist()) for part in views.tensor_split(count)]
        self._subsets = [(part, part.ray_lengths()) for part in parts]
        # A voxel's curvature is a symmetric matrix, so only its upper half is back projected.
        materials = len(model.names)
        rows, cols = torch.triu_indices(materials, materials)
        places = torch.empty(materials, materials, dtype=torch.long)
        places[rows, cols] = places[cols, rows] = torch.arange(len(rows))
        self._products, self._places = (
            model.spectra[rows] * model.spectra[cols],
            places.to(model.spectra.device),
        )
        self.state = {"maps": model.empty_maps()}

    def iterate(self) -> None:
        for subset in self._subsets:
            self.state["maps"] = self.state["maps"] - self._step(self.state["maps"], *subset)

    def measures(self) -> dict[str, Tensor]:
        measures = self.model.measures(self.state["maps"])
        return measures | {"cost": measures["cost"] + self._roughness.value(self.state["maps"])}

    def _step(self, maps: Tensor, part: PoissonModel, ray_lengths: Tensor) -> Tensor:
        def derivatives(rays: ExpectedRays) -> list[Tensor]:
            transmission = rays.attenuation.neg().exp_()
            excess = rays.counts / part.to_channels(transmission) - rays.open_beam
            slopes = part.spectra @ (transmission * part.to_energies(excess))
            weights = self._curvature(rays.attenuation, transmission) * part.to_energies(rays.open_beam)
            return [slopes, self._products @ weights]

        slopes, curvatures = part.over_rays(derivatives, part.projector(maps))
        sums = part.projector.T(torch.cat([slopes, curvatures * ray_lengths])) * len(self._subsets)
        gradient, diagonal = self._roughness.derivatives(maps)
        gradient += sums[: len(maps)]
        hessian = sums[len(maps) :].flatten(1).T[:, self._places]
        # The ridge outweighs rounding, and gives a voxel that no ray meets a step of zero.
        ridge = 8 * torch.finfo(maps.dtype).eps
        hessian.diagonal(dim1=1, dim2=2).mul_(1 + ridge).add_(diagonal.flatten(1).T + 1e-20)
        return torch.linalg.solve_ex(hessian, gradient.flatten(1).T).result.T.reshape(maps.shape)


def _some_views(model: PoissonModel, views: list[int]) -> PoissonModel:
    if len(views) == model.projector.geometry.views:
        return model
    data = {name: getattr(model, name)[..., views, :] for name in ("sinograms", "counts", "open_beam")}
    return replace(model, projector=model.projector.subset(views), **data)

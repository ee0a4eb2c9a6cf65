"""Fan and cone beam on several ranks: each holds all of the maps, and projects only its own views."""

from dataclasses import dataclass, fields, replace
from typing import Any

from torch import Tensor

from adjust_torch.geometry import Geometry
from adjust_torch.projectors import Projector
from adjust_torch.scaling.parts import divided
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.solvers.joint.maps.fit import MapFit
from adjust_torch.solvers.joint.maps.iteration import Iteration


class OwnViews(Projector):
    """Projects into this rank's views. Its adjoint is the sum over all ranks: one exchange of the maps."""

    def __init__(self, geometry: Geometry, backend: str, ranks: Ranks) -> None:
        super().__init__(geometry, backend)
        self._ranks = ranks

    def adjoint(self, sinograms: Any) -> Tensor:
        return self._ranks.sum(super().adjoint(sinograms))


class AllViews(Projector):
    """The whole scan's projector, with the work shared. It exchanges sinograms too, so it only sets up."""

    def __init__(self, geometry: Geometry, backend: str, ranks: Ranks) -> None:
        super().__init__(geometry, backend)
        self._ranks = ranks
        views = divided(range(geometry.views), ranks.size)[ranks.rank]
        self.views = slice(views.start, views.stop)
        self.own = OwnViews(geometry.subset(self.views), backend, ranks)

    def __call__(self, maps: Any) -> Tensor:
        leading = maps.shape[: -self.geometry.ndim]
        whole = maps.new_zeros(*leading, *self.geometry.sinogram_shape)
        whole[..., self.views, :] = self.own(maps)
        return self._ranks.sum(whole)

    def adjoint(self, sinograms: Any) -> Tensor:
        return self.own.T(sinograms[..., self.views, :])


@dataclass(frozen=True)
class FitOfOwnViews(MapFit):
    """Takes line integrals of this rank's views, and the very steps of the fit to all views."""

    whole: MapFit
    own_views: slice

    @classmethod
    def within(cls, whole: MapFit, projector: AllViews) -> "FitOfOwnViews":
        shared = {field.name: getattr(whole, field.name) for field in fields(MapFit)}
        shared["projector"] = projector.own
        return cls(**shared, whole=whole, own_views=projector.views)

    @property
    def whitening(self) -> Tensor:
        return self.whole.whitening

    def iteration(self, like: Tensor) -> Iteration:
        iteration = self.whole.iteration(like)
        return replace(
            iteration, projector=self.projector, response=iteration.response[..., self.own_views, :]
        )

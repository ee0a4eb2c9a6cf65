"""tomosipo's operators as a back end, and their geometries as ours."""

from typing import Any

from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.projectors.astra_backend import AstraCudaBackend, Call
from adjust_torch.projectors.astra_geometry import from_astra


def geometry_from_tomosipo(operator: Any) -> Geometry:
    """The 3D geometry of a `tomosipo.operator(...)`.

    Sinograms are the same arrays on both sides. Volumes differ by `volume.flip(-2)`, as ASTRA's do.
    """
    if not hasattr(operator, "astra_compat_vg"):
        hint = (
            "Pass A, not A.T."
            if hasattr(operator, "parent")
            else "Pass tomosipo.operator(volume, projection)."
        )
        raise InputError(f"A {type(operator).__name__} is not a tomosipo forward operator. {hint}")
    return from_astra(operator.astra_compat_vg.to_astra(), operator.astra_compat_pg.to_astra())


class TomosipoBackend(AstraCudaBackend):
    """Projects through tomosipo operators, with the stacking and the guards of the ASTRA back end.

    It needs a GPU even for CPU tensors, which tomosipo copies there and back.
    """

    def __init__(self, geometry: Geometry) -> None:
        try:
            import tomosipo
            import tomosipo.torch_support
        except ImportError:
            raise InputError(
                "backend='tomosipo' needs tomosipo 0.7 and ASTRA. tomosipo is not on PyPI: follow the "
                "installation guide at github.com/cicwi/tomosipo, or use backend='auto'."
            ) from None
        self._tomosipo = tomosipo
        super().__init__(geometry)

    def _prepare(
        self,
        volume_geometry: dict[str, Any],
        projection_geometry: dict[str, Any],
        volume: Tensor,
        sinogram: Tensor,
    ) -> Call:
        if projection_geometry["type"] == "cyl_cone_vec":
            raise InputError("tomosipo has no curved detectors; use backend='auto' or 'astra'.")
        operator = self._tomosipo.operator(
            *map(self._tomosipo.from_astra, (volume_geometry, projection_geometry))
        )
        # tomosipo never frees its ASTRA projector, and weights a fan's back projection as a cone's.
        self._astra.projector3d.delete(operator.astra_projector)
        operator.astra_projector = self._create_projector(volume_geometry, projection_geometry)

        def call(adjoint: bool) -> None:
            if adjoint:
                operator.T(sinogram, out=volume)
            else:
                operator(volume, out=sinogram)

        return call

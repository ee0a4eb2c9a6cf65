"""The turning motion that comes closest to a scan's.

Projections follow the vectors themselves. What only sets a pace or a start, such as the weights of a filtered
back projection, asks the orbit instead, and so has a meaning for any scan.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from adjust_torch.geometry.frames import Array, Frames, unit

# Decides what the views leave open, as when there are only one or two of them.
_TIE_BREAK = 1e-10


@dataclass(frozen=True)
class Orbit:
    """An axis, and how far each view has turned about it.

    Attributes:
        basis: (3, xyz) orthonormal and right-handed; the last is the direction of the rotation axis.
        pivot: (xyz,) the point of the axis that is nearest to the grid's centre.
        angles: (views,) radians about the axis, counted as for a circular scan.
        tilt: radians by which the beam as a whole leaves the plane of rotation, as in laminography.
    """

    basis: Array
    pivot: Array
    angles: Array
    tilt: float

    @classmethod
    def about_z(cls, angles: Array) -> Self:
        return cls(np.eye(3), np.zeros(3), angles, 0.0)

    @classmethod
    def fitted(cls, frames: Frames, ndim: int) -> Self:
        basis = _basis(frames) if ndim == 3 else np.eye(3)
        plane = basis[0] + 1j * basis[1]
        turn = np.exp(1j * np.angle(frames.heading @ plane)) / 1j
        if frames.is_divergent:
            # The source circles the pivot in step with the beam's direction.
            source = frames.source @ plane
            pivot = _first_coefficients(np.column_stack([np.ones_like(turn), turn]), source)[0]
            turn = 1j * (source - pivot)
        else:
            # The detector's centre keeps its distance from the ray through the pivot.
            design = np.column_stack([turn.real, turn.imag, np.ones(len(turn))])
            pivot = _first_coefficients(design, (frames.centre @ plane / turn).real) @ [1, 1j]
        angles = np.unwrap(np.angle(turn))
        # Views in order stay in order, over any number of turns.
        steps = np.diff(angles)
        if np.ptp(angles) > 4 * np.pi and not ((steps >= 0).all() or (steps <= 0).all()):
            angles = np.angle(turn)
        # A detector that is only raised or only pitched does not tilt the beam: that takes both.
        rises = [np.mean(vectors @ basis[2]) for vectors in (frames.heading, frames.directions()[2])]
        rise = np.median([0, *rises]) if frames.is_divergent else rises[0]
        return cls(
            basis, pivot.real * basis[0] + pivot.imag * basis[1], angles, float(np.arcsin(rise.clip(-1, 1)))
        )

    @property
    def axis(self) -> Array:
        axis: Array = self.basis[2]
        return axis

    def in_plane(self, vectors: Array) -> np.ndarray:
        """(..., xyz) as complex numbers in the plane of rotation."""
        return vectors @ (self.basis[0] + 1j * self.basis[1])


def _basis(frames: Frames) -> Array:
    """The axis is the direction along which the beam and the detector's edges change least."""
    across, up, _ = frames.directions()
    spread = sum(np.cov(vectors.T, bias=True) for vectors in (frames.heading, across, up))
    axis = np.linalg.eigh(spread - _TIE_BREAK * up.T @ up / len(up))[1][:, 0]
    largest = np.abs(axis).argmax()
    axis = axis * np.sign(axis[largest])
    first = np.eye(3)[(largest + 1) % 3]
    first = unit(first - axis * (first @ axis))
    return np.array([first, np.cross(axis, first), axis])


def _first_coefficients(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares, without the last coefficient. Those that the data leave open are zero."""
    normal = design.conj().T @ design
    normal += np.diag([*[_TIE_BREAK * len(design)] * (len(normal) - 1), 0])
    return np.linalg.solve(normal, design.conj().T @ values)[:-1]

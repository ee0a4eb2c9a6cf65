"""The arguments of geometries as checked values."""

import math
import operator
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError

# Beyond this many turns, "radians" are far more likely to be degrees.
_MOST_TURNS = 8


def as_counts(value: Any, name: str) -> tuple[int, ...]:
    try:
        counts = tuple(operator.index(count) for count in (value if np.ndim(value) else [value]))
    except (TypeError, ValueError):
        counts = ()
    if not counts or min(counts) < 1:
        raise InputError(f"{name} must be positive whole numbers, not {value!r}.")
    return counts


def as_lengths(value: Any, name: str, axes: int, signed: bool = False) -> float | tuple[float, ...]:
    try:
        lengths = tuple(float(length) for length in (value if np.ndim(value) else [value]))
    except (TypeError, ValueError):
        lengths = ()
    if len(lengths) not in (1, axes) or not all(math.isfinite(x) and (signed or x > 0) for x in lengths):
        kind = "finite" if signed else "positive"
        per_axis = f" or {axes} of them" if axes > 1 else ""
        raise InputError(f"{name} must be one {kind} length{per_axis}, not {value!r}.")
    return lengths[0] if len(lengths) == 1 else lengths


def as_radians(value: Any) -> NDArray[np.float64]:
    try:
        angles = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("angles must be an array of radians, one per view.") from None
    if angles.ndim != 1 or not angles.size:
        raise InputError(
            f"angles must be a 1D array of radians, one per view, but has shape {angles.shape}. "
            "For n views over half a turn, pass numpy.linspace(0, numpy.pi, n, endpoint=False)."
        )
    if not np.isfinite(angles).all():
        raise InputError("angles must be finite, but hold NaN or infinity.")
    if np.ptp(angles) > _MOST_TURNS * 2 * np.pi:
        raise InputError(
            f"angles span {np.ptp(angles):.4g}, which looks like degrees. Pass numpy.deg2rad(angles), or, "
            "if these are radians over many turns, angles % (2 * numpy.pi)."
        )
    angles.flags.writeable = False
    return angles


def as_tilt(value: float, name: str) -> float:
    if not isinstance(value, Real) or not abs(float(value)) <= np.pi / 2:
        raise InputError(f"{name} must be radians within a quarter turn, not {value!r}; use numpy.deg2rad.")
    return float(value)

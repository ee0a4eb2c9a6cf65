"""What the values of reconstructed images stand for."""

import math
import re
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from adjust_torch.errors import InputError

_PER_MM = {"mm": 1.0, "cm": 0.1, "m": 1e-3, "um": 1e3, "µm": 1e3, "μm": 1e3}
_AIR = -1000.0
# Outside their field of view, scanners fill in a value such as -2000 or -3024.
_PADDING = -1500.0
# No material attenuates this much per mm at energies that pass through an object.
_MOST_PER_MM = 200.0


@dataclass(frozen=True)
class ImageUnit:
    """`(value - zero) * factor` is attenuation: in 1/mm, or in multiples of water's if `is_hounsfield`."""

    factor: float
    zero: float = 0.0
    is_hounsfield: bool = False
    notes: list[str] = field(default_factory=list)

    def converted(self, images: Tensor) -> Tensor:
        values = (images - self.zero).mul_(self.factor)
        if self.is_hounsfield and (lowest := values.nan_to_num(0).amin()) <= 1 - _PADDING / _AIR:
            values.masked_fill_(values == lowest, 0)
        return values


def image_unit(stated: Any, images: NDArray[Any], pixel_sizes: tuple[float, ...] | None) -> ImageUnit:
    """The unit that is `stated`, or else the one that the values show. Refuses one that they contradict."""
    sample = images.reshape(-1)[:: images.size // 1_000_000 | 1]
    sample = sample[np.isfinite(sample)]
    if not sample.size or sample.min() == sample.max():
        raise InputError("The images are blank, or hold only NaN.")
    low, high = np.quantile(sample, [0.01, 0.99])
    # The noise of other grey values is negative too, but has no air to centre on -1000.
    has_air = low < _AIR / 2 and np.median(sample[(sample < _AIR / 2) & (sample >= low)]) < 0.8 * _AIR
    if stated is None:
        if not has_air and (high > _MOST_PER_MM or (sample == sample.round()).all()):
            raise InputError(
                f"The images hold grey values from {low:.4g} to {high:.4g}. Set data.unit to HU, to HU+1024 "
                "or the like, or to the 1/mm that a value of 1 stands for."
            )
        name = "HU" if has_air else "1/mm"
        unit = stated_unit(name, pixel_sizes)
        unit.notes.append(f"Assumed that the images are in {name} (data.unit).")
        return unit
    unit = stated_unit(stated, pixel_sizes)
    is_hounsfield = high - low > 10 if unit.is_hounsfield else has_air and not isinstance(stated, Real)
    if is_hounsfield != unit.is_hounsfield:
        raise InputError(
            f"The images' values, {low:.4g} to {high:.4g}, cannot be in {stated}. Check data.unit."
        )
    return unit


def stated_unit(stated: Any, pixel_sizes: tuple[float, ...] | None) -> ImageUnit:
    if isinstance(stated, Real) and not isinstance(stated, bool) and 0 < float(stated) < math.inf:
        return ImageUnit(float(stated))
    text = str(stated).lower().replace(" ", "")
    if match := re.fullmatch(r"(?:hu|hounsfield)(\+\d+)?", text):
        return ImageUnit(-1 / _AIR, _AIR + float(match[1] or 0), is_hounsfield=True)
    length = re.sub(r"^1/|\^?-1$", "", text)
    if length != text and length in _PER_MM:
        return ImageUnit(_PER_MM[length])
    if length != text and length in ("pixel", "voxel"):
        if pixel_sizes is None:
            raise InputError(f"Images in {stated} need the size of a pixel; set geometry.pixel_size.")
        return ImageUnit(1 / pixel_sizes[-1])
    raise InputError(
        "The images' unit must be 1/mm, 1/cm, 1/pixel, HU, HU+1024 or the like, or the 1/mm that a value of "
        f"1 stands for, not {stated!r}."
    )

"""Frames without a header. What their names and the user leave open is told from their size and values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.files import reading
from adjust_torch.io.mapping import read_part
from adjust_torch.io.readers._frames import FrameFiles, RawLayout
from adjust_torch.io.recording import Recording

_TYPES = {
    "uint8": "u1",
    "uint16": "u2",
    "uint32": "u4",
    "int16": "i2",
    "int32": "i4",
    "float32": "f4",
    "float64": "f8",
}
_TYPES |= {
    "u8": "u1",
    "u16": "u2",
    "u32": "u4",
    "i16": "i2",
    "i32": "i4",
    "f32": "f4",
    "f64": "f8",
    "float": "f4",
}
_BY_SIZE: dict[float, list[str]] = {1: ["u1"], 2: ["u2"], 4: ["f4", "u4"], 8: ["f8"]}
_PROBED_PIXELS = 1 << 20


@dataclass(frozen=True)
class RawArray:
    """Values from `header` bytes into a file up to its end."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    header: int = 0

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        with reading(self.path, "raw frames"):
            size, expected = self.path.stat().st_size, self.header + np.prod(self.shape) * self.dtype.itemsize
            if size != expected:
                raise InputError(
                    f"{self.path} has {size:,} bytes, but its frames need {expected:,}. Is it cut short?"
                )
            return read_part(self.path, self.dtype, self.header, self.shape, index)


def recognises(path: Path) -> bool:
    return path.suffix.lower() in (".raw", ".bin") and not path.with_suffix(".mhd").exists()


def read(path: Path, dataset: str | None) -> Recording:
    opened = frames([path], RawLayout())
    return Recording(opened.kind, opened.arrays[0], notes=opened.notes)


def frames(files: Sequence[Path], layout: RawLayout) -> FrameFiles:
    path, assumed = files[0], []
    size = path.stat().st_size - layout.header
    named = re.search(
        r"(\d+)\s?[x×]\s?(\d+)(?:\s?[x×]\s?(\d+))?", f"{path.name} {path.absolute().parent.name}".lower()
    )
    if layout.frame is None and named is None:
        raise InputError(
            f"{path} has no header, and its name no size such as 640x480. Set data.frame=[rows,columns], and "
            "data.dtype."
        )
    rows, columns = layout.frame or (int(named[2]), int(named[1]))  # type: ignore[index]
    count = int(named[3]) if named and named[3] and layout.frame is None else 1
    dtypes = _dtypes(path, layout.dtype, size / max(rows * columns * count, 1))
    if size <= 0 or not dtypes or not rows * columns or size % (rows * columns * dtypes[0].itemsize):
        raise InputError(
            f"{path} has {size + layout.header:,} bytes, which do not tell the type of whole frames of "
            f"{rows} by {columns} pixels. Set data.frame=[rows,columns], data.dtype, and data.header in "
            "bytes."
        )
    with reading(path, "raw frames"):
        probes = [
            np.fromfile(path, one, min(rows * columns, _PROBED_PIXELS), offset=layout.header)
            for one in dtypes
        ]
    best = int(np.argmin([_roughness(probe) for probe in probes]))
    if len(dtypes) > 1:
        if _roughness(probes[best]) == np.inf:
            raise InputError(
                f"Cannot tell the type of the pixels in {path}. Set data.dtype, such as uint16 or >f4."
            )
        order = "big" if dtypes[best].str[0] == ">" else "little"
        assumed.append(f"{order}-endian {dtypes[best].name} pixels (data.dtype)")
    if layout.frame is None:
        # Names give the width first, as a rule. Neighbouring rows resemble each other only at the true width.
        if _seam(probes[best], rows) < 0.8 and _seam(probes[best], columns) > 0.95:
            rows, columns = columns, rows
        assumed.append(f"{rows} rows of {columns} columns (data.frame)")
    count = size // (rows * columns * dtypes[best].itemsize)
    shape = (count, rows, columns)[count == 1 :]
    arrays = [RawArray(file, shape, dtypes[best], layout.header) for file in files]
    notes = [f"Took the raw frames for {' in '.join(assumed)}."] * bool(assumed)
    return FrameFiles("raw", arrays, are_projections=True, notes=notes)


def _dtypes(path: Path, stated: str | None, bytes_per_pixel: float) -> list[np.dtype[Any]]:
    """Those that remain possible, the likeliest first."""
    if stated is not None:
        try:
            dtype = np.dtype(stated)
        except (TypeError, ValueError, SyntaxError):
            dtype = np.dtype(object)
        if dtype.kind not in "uif":
            raise InputError(f"data.dtype must be a type of numbers such as uint16 or >f4, not {stated!r}.")
        if stated[0] in "<>":
            return [dtype]
        codes = [dtype.str[1:]]
    else:
        words = [word for word in re.split(r"[\W_]+", path.stem.lower()) if word in _TYPES]
        codes = [_TYPES[words[0]]] if words else _BY_SIZE.get(bytes_per_pixel, [])
    return list(dict.fromkeys(np.dtype(order + code) for code in codes for order in "<>"))


def _roughness(pixels: NDArray[Any]) -> float:
    """The usual relative step between neighbours; infinite for values that no detector writes."""
    with np.errstate(all="ignore"):
        values = pixels.astype(np.float64)
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if not sizes.size:
            return 0.0
        low, high = np.quantile(sizes, [0.1, 0.8])
        if low < 1e-9 or high > 2e8 or np.nanquantile(values, 0.8) < 0:
            return np.inf
        return float(np.nanmedian(np.abs(np.diff(values))) / high)


def _seam(pixels: NDArray[Any], width: int) -> float:
    """How pixels `width` apart differ, against those a little further apart or nearer: below 1 for a row."""
    values = np.nan_to_num(pixels.astype(np.float64))
    if not 2 < width < len(values) - 4:
        return 1.0
    steps = [np.abs(values[lag:] - values[:-lag]).mean() for lag in (width, width - 2, width + 2)]
    return float(steps[0] / min(steps[1:])) if min(steps[1:]) > 0 else 1.0

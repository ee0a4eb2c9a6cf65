"""TIFF stacks, and folders of TIFF images in natural order."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import Stacked
from adjust_torch.io.files import reading, visible_files
from adjust_torch.io.recording import Recording

_FLAT = re.compile(r"flat|white|^(ff|ob|io)[\W\d_]", re.IGNORECASE)
_DARK = re.compile(r"dark|^(df|di)[\W\d_]", re.IGNORECASE)


@dataclass(frozen=True)
class _Images:
    """The images of one file. Only the pages asked for are decoded."""

    path: Path
    shape: tuple[int, ...]

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        with _opened(self.path) as file:
            if (shape := _shape(file, self.path)) != self.shape:
                raise InputError(f"{self.path} has shape {shape}, but the first file has {self.shape}.")
            series = file.series[0]
            if series.dataoffset is not None and series.shape == shape:
                dtype = np.dtype(file.byteorder + series.dtype.char)
                return np.array(np.memmap(self.path, dtype, "r", series.dataoffset, shape)[index])
            if np.prod(shape[:-2]) != len(file.pages):
                return series.asarray()[index]
            pages = np.arange(len(file.pages)).reshape(shape[:-2])[index[:-2]]
            images = [file.pages[page].asarray()[index[-2:]].copy() for page in np.ravel(pages).tolist()]
            return np.reshape(images, np.shape(pages) + images[0].shape)


def recognises(path: Path) -> bool:
    return any(map(is_tiff, visible_files(path))) if path.is_dir() else is_tiff(path)


def is_tiff(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def read(path: Path, dataset: str | None) -> Recording:
    if path.is_file():
        return Recording("TIFF", _Images(path, file_shape(path)))
    files = list(filter(is_tiff, visible_files(path)))
    flats, darks = ([file for file in files if kind.search(file.name)] for kind in (_FLAT, _DARK))
    images = [file for file in files if file not in flats + darks]
    series = sorted({re.sub(r"\d+", "*", file.name) for file in images})
    if len(series) != 1:
        found = f"the series {', '.join(series[:5])}" if series else "only flat and dark fields"
        raise InputError(
            f"{path} holds {found}. Give the scan's files as a pattern, such as data.path=folder/view_*.tif."
        )
    recording = read_files(images)
    recording.flat, recording.dark = (stack(files) if files else None for files in (flats, darks))
    return recording


def read_files(files: Sequence[Path]) -> Recording:
    """One file per view or per channel; the order of the axes will tell."""
    recording = Recording(f"{len(files)} TIFF files, {files[0].name} to {files[-1].name}", stack(files))
    if missing := missing_number(files):
        recording.warnings.append(f"The numbering in {files[0].parent} skips {missing}. Is a file missing?")
    return recording


def stack(files: Sequence[Path]) -> Stacked:
    """The files along a new first axis. Only the first is opened now."""
    shape = file_shape(files[0])
    return Stacked([_Images(file, shape) for file in files])


def missing_number(files: Sequence[Path]) -> int | None:
    """The first gap in the files' numbers, where they otherwise count in ones."""
    numbers = np.array([int((re.findall(r"\d+", file.stem) or [0])[-1]) for file in files])
    steps = np.diff(numbers)
    return int(numbers[(steps > 1).argmax()]) + 1 if (steps > 1).any() and np.median(steps) == 1 else None


def file_shape(path: Path) -> tuple[int, ...]:
    with _opened(path) as file:
        return _shape(file, path)


def _shape(file: Any, path: Path) -> tuple[int, ...]:
    first = file.series[0]
    if first.axes.endswith("S"):
        raise InputError(f"{path} is a colour image. Save the detector's grey values instead.")
    if len(file.series) == 1:
        return first.shape
    # Software that appends one image at a time makes each a series of its own.
    if any(series.shape != first.shape for series in file.series):
        raise InputError(f"{path} holds images of different sizes. Save the projections alone.")
    return (len(file.series), *first.shape)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile only logs that a file is cut short, and goes on with the pages that it found."""
    import tifffile

    faults = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    tifffile.logger().addFilter(collect)
    try:
        with reading(path, "a TIFF file"), tifffile.TiffFile(path) as file:
            yield file
            if faults:
                raise ValueError(faults[0])
    finally:
        tifffile.logger().removeFilter(collect)

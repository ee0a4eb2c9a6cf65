"""TIFF images and stacks."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import Stacked
from adjust_torch.io.files import reading
from adjust_torch.io.mapping import read_part
from adjust_torch.io.readers._frames import FrameFiles, RawLayout
from adjust_torch.io.recording import Recording
from adjust_torch.io.series import missing_number as missing_number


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
                return read_part(self.path, dtype, series.dataoffset, shape, index)
            if np.prod(shape[:-2]) != len(file.pages):
                return series.asarray()[index]
            pages = np.arange(len(file.pages)).reshape(shape[:-2])[index[:-2]]
            images = [file.pages[page].asarray()[index[-2:]].copy() for page in np.ravel(pages).tolist()]
            return np.reshape(images, np.shape(pages) + images[0].shape)


def recognises(path: Path) -> bool:
    return is_tiff(path) and not path.is_dir()


def is_tiff(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def read(path: Path, dataset: str | None) -> Recording:
    return Recording("TIFF", _Images(path, file_shape(path)))


def frames(files: Sequence[Path], layout: RawLayout) -> FrameFiles:
    return FrameFiles("TIFF", stack(files).parts)


def stack(files: Sequence[Path]) -> Stacked:
    """The files along a new first axis. Only the first is opened now."""
    shape = file_shape(files[0])
    return Stacked([_Images(file, shape) for file in files])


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

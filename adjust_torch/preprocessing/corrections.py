"""Corrections that give every part of a scan the values that the whole has there."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.exposures import Block, Exposures, Floats
from adjust_torch.preprocessing.faults import Fault, filled, ignoring_nan, mark, pixel_faults, ring_offsets
from adjust_torch.preprocessing.gaps import Norms, exact_air, gap_pixels

# Faulty pixels are told from about this many views, the same ones whichever views are asked for.
_JUDGED_VIEWS = 64


def judged_views(views: int) -> slice:
    return slice(0, views, max(1, views // _JUDGED_VIEWS))


def with_nan(block: Block) -> Floats:
    return np.where(block.faults == 0, block.attenuation, np.float32(np.nan))


@dataclass(frozen=True)
class Corrections:
    """Attributes:
    views: how many of the file's views are used.
    follows_flats: each view takes its flat field from those recorded before and after it.
    flux: (C or 1, views) log attenuation of air, which is taken off; None to leave it.
    """

    exposures: Exposures
    views: int
    norms: Norms
    rings: bool
    follows_flats: bool = False
    flux: Floats | None = None

    def read(self, rows: slice, views: slice) -> Block:
        """Rows are those of the file. The open beam is positive and finite, also where a pixel is bad."""
        block = self.exposures.read(rows, views)
        judged = slice(0, self.views) if self.rings else judged_views(self.views)
        is_whole = block.faults.shape[2] == self.views
        sample = self.exposures.read(rows, judged) if not is_whole else block
        if is_whole:
            sample = Block(block.attenuation[:, :, judged], block.faults[:, :, judged], block.open_beam)
        pixels = self.pixel_faults(sample)
        is_good = (sample.faults == 0) & (pixels == 0)
        self.follow_beam(block, rows, views)
        if self.rings:
            if not is_whole:
                self.follow_beam(sample, rows, judged)
            block.attenuation[...] -= ring_offsets(sample.attenuation, is_good)
        np.copyto(block.faults, pixels, where=pixels != 0)
        block.attenuation[block.faults != 0] = 0
        if block.open_beam is None:
            return block
        return block._replace(open_beam=self._usable(block.open_beam, is_good.any(2, keepdims=True)))

    def pixel_faults(self, sample: Block) -> NDArray[np.uint8]:
        """(C, rows, 1, detectors) from the judged views, as they were read."""
        signal, values = self.exposures.signal, with_nan(sample)
        with ignoring_nan():
            is_gap = gap_pixels(values, sample.open_beam if signal == "counts" else None, self.norms)
        # In a faint channel all readings but the zeros may be ones.
        is_gap &= ~(sample.faults == Fault.ZERO).any(2, keepdims=True)
        faults = sample.faults
        if is_gap.any():
            faults = np.where(is_gap, np.uint8(Fault.STUCK), faults)
        found = pixel_faults(sample.attenuation, faults, is_physical=signal != "attenuation")
        if not self.norms.is_noisy:
            found[exact_air(values)] = 0
        mark(found, is_gap, Fault.STUCK)
        return found

    def follow_beam(self, block: Block, rows: slice, views: slice) -> None:
        """In place: refer each view to the open beam of its own moment."""
        if self.follows_flats:
            block.attenuation[...] += self.exposures.flat_changes(rows, views)
        if self.flux is not None:
            block.attenuation[...] -= self.flux[:, None, views, None]

    def _usable(self, open_beam: Floats, is_live: NDArray[np.bool_]) -> Floats:
        """A bad pixel's flat field means nothing, but would count wherever pixels are averaged."""
        is_bad = ~(np.isfinite(open_beam) & (open_beam > 0))
        if open_beam.shape[3] > 1:
            is_bad = is_bad | ~is_live
        if is_bad.any():
            open_beam = filled(np.where(is_bad, np.float32(0), open_beam), is_bad)
            open_beam = np.where(is_bad.all(3, keepdims=True), self.norms.open_beam, open_beam)
        if self.flux is not None:
            open_beam = open_beam * np.exp(-self.flux).mean(1).reshape(-1, 1, 1, 1)
        return open_beam

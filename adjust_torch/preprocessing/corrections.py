"""Corrections that give every part of a scan the values that the whole has there."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.exposures import Block, Exposures, Floats, Views
from adjust_torch.preprocessing.faults import Fault, filled, ignoring_nan, mark, pixel_faults
from adjust_torch.preprocessing.gaps import TypicalValues, exact_air, gap_pixels
from adjust_torch.preprocessing.stripes import Drift, polynomials, single_stripes
from adjust_torch.preprocessing.zingers import ZingerTest

# Faulty pixels are told from about this many views, the same ones whichever views are asked for.
_JUDGED_VIEWS = 64


def judged_views(views: int) -> slice:
    return slice(0, views, max(1, views // _JUDGED_VIEWS))


def with_nan(block: Block) -> Floats:
    return np.where(block.faults == 0, block.attenuation, np.float32(np.nan))


@dataclass(frozen=True)
class Corrections:
    """Attributes:
    views: how many of the exposures' views are used.
    follows_flats: each view takes its flat field from those recorded before and after it.
    flux: (C or 1, views) log attenuation of air, which is taken off; None to leave it.
    lost: (C, views) True where the beam was.
    centre: the column of an upright rotation axis, without which single stripes cannot be told.
    rings: single stripes are subtracted, and not masked.
    """

    exposures: Exposures
    views: int
    typical: TypicalValues
    zingers: ZingerTest
    follows_flats: bool = False
    flux: Floats | None = None
    lost: NDArray[np.bool_] | None = None
    centre: float | None = None
    drift: Drift | None = None
    rings: bool = False

    def read(self, rows: slice, views: Views) -> Block:
        """Rows count in the exposures. The open beam is positive and finite, also where a pixel is bad."""
        every = np.arange(self.views)
        wanted, judged = every[views], judged_views(self.views)
        is_whole = len(wanted) == self.views or self.drift is not None
        block = self.frames(rows, every if is_whole else wanted)
        sample = block.of_views(judged) if is_whole else self.frames(rows, judged, is_rough=True)
        # Pixels are judged with their zingers, since a part of the views cannot afford to look for those.
        sample = sample._replace(faults=sample.faults * (sample.faults != Fault.ZINGER))
        pixels = self.pixel_faults(sample)
        self.follow_beam(block, rows, every if is_whole else wanted)
        if self.centre is not None:
            self.follow_beam(sample, rows, judged)
            # A single channel has no materials to confuse, so it may lose round detail on request.
            centre = None if self.rings and self.exposures.channels == 1 else self.centre
            stripes = single_stripes(np.where(pixels == 0, with_nan(sample), np.float32(np.nan)), centre)
            if self.rings:
                block.attenuation[...] -= stripes
            else:
                mark(pixels, stripes != 0, Fault.DRIFTING)
        np.copyto(block.faults, pixels, where=pixels != 0)
        if self.drift is not None:
            terms, block = self.drift.terms(with_nan(block)), block.of_views(wanted)
            block.attenuation[...] -= polynomials(self.views)[wanted] @ terms
        block.attenuation[block.faults != 0] = 0
        if block.open_beam is None:
            return block
        is_live = (sample.faults == 0).any(2, keepdims=True) & (pixels == 0)
        return block._replace(open_beam=self._usable(block.open_beam, is_live))

    def frames(self, rows: slice, views: Views, is_rough: bool = False) -> Block:
        """With the faults of single views. Zingers need the views beside them, unless it `is_rough`."""
        wanted = np.arange(self.views)[views]
        read = wanted if is_rough else np.unique(np.add.outer(wanted, (-1, 0, 1)).clip(0, self.views - 1))
        block = self.exposures.read(rows, read)
        if self.lost is not None:
            np.copyto(block.faults, np.uint8(Fault.LOST), where=self.lost[:, None, read, None])
        if is_rough:
            return block
        mark(block.faults, self.zingers.find(with_nan(block), block.open_beam), Fault.ZINGER)
        return block if len(read) == len(wanted) else block.of_views(np.searchsorted(read, wanted))

    def glance(self, rows: slice) -> Floats:
        """Log attenuation of the judged views, NaN where it is bad. Zingers and stripes stay in it."""
        views = judged_views(self.views)
        block = self.frames(rows, views, is_rough=True)
        pixels = self.pixel_faults(block)
        self.follow_beam(block, rows, views)
        return np.where(pixels == 0, with_nan(block), np.float32(np.nan))

    def pixel_faults(self, sample: Block) -> NDArray[np.uint8]:
        """(C, rows, 1, detectors) from the judged views, as they were read."""
        signal, values = self.exposures.signal, with_nan(sample)
        with ignoring_nan():
            is_gap = gap_pixels(values, sample.open_beam if signal == "counts" else None, self.typical)
        # In a faint channel all readings but the zeros may be ones.
        is_gap &= ~(sample.faults == Fault.ZERO).any(2, keepdims=True)
        faults = sample.faults
        if is_gap.any():
            faults = np.where(is_gap, np.uint8(Fault.STUCK), faults)
        found = pixel_faults(sample.attenuation, faults, is_physical=signal != "attenuation")
        if not self.typical.is_noisy:
            found[exact_air(values)] = 0
        mark(found, is_gap, Fault.STUCK)
        return found

    def follow_beam(self, block: Block, rows: slice, views: Views) -> None:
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
            open_beam = np.where(is_bad.all(3, keepdims=True), self.typical.open_beam, open_beam)
        if self.flux is not None:
            open_beam = open_beam * np.exp(-self.flux).mean(1).reshape(-1, 1, 1, 1)
        return open_beam

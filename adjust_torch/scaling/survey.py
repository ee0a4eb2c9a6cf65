"""The first pass over a scan: its noise, and a coarse copy on which the materials can be named."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.io.scan.defects import filled
from adjust_torch.physics import Dictionary
from adjust_torch.projectors import Projector
from adjust_torch.scaling.parts import Part, detector_rows
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.source import Block, Source
from adjust_torch.solvers.joint.data.measurements import Measurements, sampled_lines
from adjust_torch.solvers.problem import Problem, checked_problem

# Bounds on the coarse scan: its values, its rays and its voxels.
_MOST_VALUES, _MOST_RAYS, _MOST_VOXELS = 1 << 24, 1 << 19, 1 << 19
# A coarse ray is masked if more than this share of the rays behind it are.
_MOST_MASKED = 0.25


@dataclass(frozen=True)
class Survey:
    """Attributes:

    coarse: the scan with neighbouring detector pixels averaged and fewer views, unless it is small.
        Averaging, unlike picking rows, misses no material.
    sample: the very lines from which a solve in one piece would judge the noise.
    masked: how many measurements of the scan are.
    checksums: of each field of the blocks, however the scan was divided.
    by_row: (detector_rows,) sum of the attenuation.
    """

    coarse: Problem
    sample: Measurements
    masked: int
    checksums: dict[str, int]
    by_row: Tensor


def survey(
    source: Source, share: Part, ranks: Ranks, dictionary: Dictionary, n_materials: int | None, backend: str
) -> Survey:
    """Each rank reads the core of its `share`; all get the same survey."""
    geometry, device = source.geometry, ranks.device
    coarse, lines = _Coarse(geometry, source.channels), _Lines(geometry, source.channels)
    peak, totals = torch.full((source.channels,), -torch.inf), torch.zeros(4, dtype=torch.int64)
    checksum = _Checksum(source)
    by_row = torch.zeros(detector_rows(geometry), dtype=torch.float64)
    for row_place, view_place, block in source.blocks(share.core, share.views, torch.device("cpu")):
        rows, views = share.core[row_place], share.views[view_place]
        coarse.add(block, rows, views)
        lines.add(block, rows, views)
        peak = peak.maximum(block.sinograms.amax((1, 2, 3)))
        by_row[rows.start : rows.stop] += block.sinograms.sum((0, 2, 3))
        totals[0] += 0 if block.mask is None else block.mask.count_nonzero()
        totals[1:] += torch.tensor([checksum.of(values, rows, views) for values in block])
    (masked, *checksums), peak = ranks.sum(totals).tolist(), ranks.max(peak)
    if not peak.max() > 0:
        raise InputError(
            "The scan holds no positive attenuation. Check data.signal, data.flat and data.dark."
        )

    projector, sampled = Projector(coarse.geometry, backend), lines.gathered(ranks)
    sample = Measurements(Problem(sampled.sinograms, projector, dictionary, None, *sampled[1:]))
    sample.peak = peak.double().to(device)
    sinograms, photons, mask = coarse.gathered(ranks, sample)
    problem = checked_problem(sinograms, projector, dictionary, n_materials, photons, mask)
    return Survey(
        problem, sample, masked, dict(zip(Block._fields, checksums, strict=True)), ranks.sum(by_row)
    )


class _Checksum:
    """A sum modulo 2^64 in which each place has its own odd weight, so that the order counts."""

    def __init__(self, source: Source) -> None:
        shape = (source.channels, detector_rows(source.geometry), *source.geometry.sinogram_shape[-2:])
        generator = np.random.default_rng(0)
        self._weights = [generator.integers(1 << 62, size=side) * 2 + 1 for side in shape]

    def of(self, values: Tensor | None, rows: range, views: range) -> int:
        """Of one field of a block, which may be broadcast along any axis."""
        if values is None:
            return 0
        total = values.float().numpy().view(np.int32)
        places = (slice(None), slice(rows.start, rows.stop), slice(views.start, views.stop), slice(None))
        for weights, place in zip(self._weights[::-1], places[::-1], strict=True):
            along = weights[place] if total.shape[-1] > 1 else weights[place].sum(keepdims=True)
            total = np.einsum("...i,i", total, along)
        return int(total)


class _Lines:
    def __init__(self, geometry: Geometry, channels: int) -> None:
        shape = (detector_rows(geometry), *geometry.sinogram_shape[-2:])
        self._rows, self._views = map(torch.from_numpy, sampled_lines(shape))
        self._fields = torch.zeros(len(Block._fields), channels, len(self._rows), shape[-1])

    def add(self, block: Block, rows: range, views: range) -> None:
        row, view = self._rows - rows.start, self._views - views.start
        here = (row >= 0) & (row < len(rows)) & (view >= 0) & (view < len(views))
        for field, values in zip(self._fields, block, strict=True):
            if values is not None:
                field[:, here] = values.expand_as(block.sinograms)[:, row[here], view[here]].float()

    def gathered(self, ranks: Ranks) -> Block:
        """(C, lines, detectors)."""
        sinograms, photons, mask = ranks.sum(self._fields).to(ranks.device)
        return Block(sinograms, photons if photons.any() else None, mask.bool() if mask.any() else None)


class _Coarse:
    def __init__(self, geometry: Geometry, channels: int) -> None:
        self._steps = _steps(geometry, channels)
        self.geometry = _coarse_geometry(geometry, *self._steps)
        self._shape = (channels, detector_rows(self.geometry), *self.geometry.sinogram_shape[-2:])
        self._counts = torch.zeros(1, *self._shape[1:])
        # Sums of the attenuation and, once they are met, of 1 / photons and of the mask.
        self._sums: dict[str, Tensor] = {}

    def add(self, block: Block, rows: range, views: range) -> None:
        step = self._steps[1]
        first = -views.start % step
        if first >= len(views):
            return
        kept = (slice(None), slice(None), slice(first, None, step))
        sinograms, shape = block.sinograms[kept], block.sinograms.shape
        fields = {} if block.photons is None else {"photons": block.photons.reciprocal().expand(shape)[kept]}
        if block.mask is not None:
            fields["mask"] = block.mask[kept].float()
            sinograms = torch.from_numpy(filled(sinograms.numpy(), block.mask[kept].numpy()))
        place = slice((views.start + first) // step, math.ceil(views.stop / step))
        self._pool(self._counts[:, :, place], torch.ones_like(sinograms[:1]), rows)
        for name, values in (fields | {"sinograms": sinograms}).items():
            if name not in self._sums:
                self._sums[name] = torch.zeros(self._shape)
            self._pool(self._sums[name][:, :, place], values, rows)

    def gathered(self, ranks: Ranks, sample: Measurements) -> Block:
        """With the axes of the coarse geometry's sinograms."""
        counts = ranks.sum(self._counts).to(ranks.device)
        sinograms, variance, masked = (self._mean(name, counts, ranks) for name in Block._fields)
        assert sinograms is not None
        mask = None if masked is None else masked > _MOST_MASKED
        if counts.max() > 1:
            # Averaging lowers the noise, but not the bias that the logarithm of each ray has got from it.
            noise = sample.of_part(sinograms, None if variance is None else 1 / variance, None).noise
            for channel, values in enumerate(sinograms):
                of_channel = noise.at((slice(channel, channel + 1),))
                if (starved := of_channel.is_starved(values)[0]).any():
                    mask = torch.zeros_like(sinograms, dtype=torch.bool) if mask is None else mask
                    mask[channel] |= starved
                values.copy_(of_channel.debiased(values)[0])
        fields = (sinograms, None if variance is None else variance.reciprocal_().mul_(counts), mask)
        shape = (-1, *self.geometry.sinogram_shape)
        return Block._make(None if values is None else values.reshape(shape) for values in fields)

    def _mean(self, name: str, counts: Tensor, ranks: Ranks) -> Tensor | None:
        if not ranks.max(torch.tensor(int(name in self._sums))):
            return None
        total = self._sums.pop(name) if name in self._sums else torch.zeros(self._shape)
        return ranks.sum(total).to(counts.device).div_(counts)

    def _pool(self, total: Tensor, values: Tensor, rows: range) -> None:
        row_step, _, column_step = self._steps
        pooled = torch.nn.functional.avg_pool2d(values, (1, column_step), ceil_mode=True, divisor_override=1)
        total.index_add_(1, torch.arange(rows.start, rows.stop) // row_step, pooled)


def _steps(geometry: Geometry, channels: int) -> list[int]:
    """Along rows, views and detector columns. The axis that is left longest gives way first."""
    sides, steps = np.array([detector_rows(geometry), *geometry.sinogram_shape[-2:]]), np.ones(3, int)
    while np.prod(left := np.ceil(sides / steps)) > max(min(_MOST_VALUES // channels, _MOST_RAYS), 1):
        steps[left.argmax()] += 1
    return steps.tolist()


def _coarse_geometry(geometry: Geometry, row_step: int, view_step: int, column_step: int) -> Geometry:
    steps = np.array([row_step, column_step][-(geometry.ndim - 1) :])
    pixels, spacings = np.array(geometry.detector_shape), np.array(geometry.detector_spacings)
    detectors = -(-pixels // steps)
    factors = np.append(steps, column_step)
    while np.prod(shape := np.maximum(geometry.shape // factors, 1)) > _MOST_VOXELS:
        factors += 1
    return replace(
        geometry.subset(slice(None, None, view_step)),
        shape=tuple(shape),
        pixel_size=tuple(factors * geometry.pixel_sizes),
        detectors=tuple(detectors),
        detector_spacing=tuple(steps * spacings),
        # The last coarse pixel may reach beyond the detector.
        detector_offset=tuple(geometry.detector_offsets + (detectors * steps - pixels) * spacings / 2),
    )

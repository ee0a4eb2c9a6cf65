"""The first pass over a scan: its noise, and a coarse copy on which the materials can be named."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry, ImageGrid
from adjust_torch.geometry.frames import centred
from adjust_torch.measurements import image_noise
from adjust_torch.measurements.measurements import Measurements, sampled_lines
from adjust_torch.measurements.noise import NoiseModel
from adjust_torch.physics import Dictionary
from adjust_torch.physics.scanner import Scanner
from adjust_torch.preprocessing.faults import filled
from adjust_torch.problem import Problem, checked_problem
from adjust_torch.projectors import Projector
from adjust_torch.scaling.parts import Part, as_slice, detector_rows, divided
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.source import RayBlock, Source
from adjust_torch.solvers.joint.naming.coarse_scan import coarse_geometry, coarse_steps

# A coarse ray is masked if more than this share of the rays behind it are.
_MOST_MASKED = 0.25
# Of images, so many slices on either side of the middle ones show what the object is like.
_SPREAD_SLICES = 4


@dataclass(frozen=True)
class Survey:
    """Attributes:

    coarse: the scan with neighbouring detector pixels averaged and fewer views, unless it is small.
        Averaging, unlike picking rows, misses no material.
    sample: the very lines from which a solve in one piece would judge the noise.
    masked: how many measurements of the scan are.
    checksums: of each field of the blocks, however the scan was divided.
    by_line: (detector_rows, views) sum of the attenuation.
    pooled: how many values of the scan each coarse one stands for.
    scanner: the dictionary's, on the whole detector.
    """

    coarse: Problem
    sample: Measurements
    masked: int
    checksums: dict[str, int]
    by_line: Tensor
    scanner: Scanner | None
    pooled: int

    def coarse_measurements(self) -> Measurements:
        """Coarse images are too sharp to show their own noise, so they get that of the fine ones."""
        if not self.sample.is_image:
            return Measurements(self.coarse)
        data = self.sample.of_part(self.coarse.sinograms, None, self.coarse.mask)
        data.noise = NoiseModel(data.noise.open_beam / self.pooled, data.noise.growth)
        data.variance = data.variance / self.pooled
        return data


def survey(
    source: Source,
    share: Part,
    ranks: Ranks,
    dictionary: Dictionary,
    n_materials: int | None,
    backend: str,
    known: Mapping[str, Tensor] | None = None,
    refines: bool = False,
) -> Survey:
    """Each rank reads the rays of its `share`; all get the same survey.

    If the scan `refines` a scanner whose pixels are alike, they are first fitted to the open beam.
    """
    geometry, device = source.geometry, ranks.device
    coarse, lines = _Coarse(geometry, source.channels), _Lines(geometry, source.channels)
    peak, totals = torch.full((source.channels,), -torch.inf), torch.zeros(4, dtype=torch.int64)
    checksum, scanner = _Checksum(source), dictionary.scanner
    flat = _Flat(source) if refines and scanner is not None and scanner.pixels is None else None
    by_line = torch.zeros(detector_rows(geometry), geometry.views)
    for row_place, view_place, block in source.blocks(share.rows, share.views, torch.device("cpu")):
        rows, views = share.rows[row_place], share.views[view_place]
        coarse.add(block, rows, views)
        lines.add(block, rows, views)
        if flat is not None:
            flat.add(block, rows)
        peak = peak.maximum(block.sinograms.amax((1, 2, 3)))
        by_line[as_slice(rows), as_slice(views)] = block.sinograms.sum((0, 3))
        totals[0] += 0 if block.mask is None else block.mask.count_nonzero()
        totals[1:] += torch.tensor([checksum.of(values, rows, views) for values in block])
    (masked, *checksums), peak = ranks.sum(totals).tolist(), ranks.max(peak)
    if not peak.max() > 0:
        raise InputError(
            "The scan holds no positive attenuation. Check data.signal, data.flat and data.dark."
        )

    projector, sampled = Projector(coarse.geometry, backend), lines.gathered(ranks)
    if not projector.has_rays:
        sampled = _sampled_slices(source, device)
    sample = Measurements(Problem(sampled.sinograms, projector, dictionary, None, *sampled[1:]))
    sample.peak = peak.double().to(device)
    if sample.has_few_counts and coarse.is_pooled:  # Their logarithms cannot be averaged as they are.
        coarse = _Coarse(geometry, source.channels)
        for row_place, view_place, block in source.blocks(share.rows, share.views, device):
            coarse.add(_unbiased(block, sample), share.rows[row_place], share.views[view_place])
    sinograms, photons, mask = coarse.gathered(ranks, sample)
    if flat is not None and scanner is not None:
        scanner = flat.fitted(scanner, ranks)
    if scanner is not None:
        dictionary = dictionary.seen_by(scanner.pooled(*coarse.steps[::2]))
    problem = checked_problem(sinograms, projector, dictionary, n_materials, photons, mask)
    if known:
        inside = {
            name: _coarse_mask(one, name, geometry, coarse.geometry).to(device) for name, one in known.items()
        }
        problem = replace(problem, known=inside)
    return Survey(
        problem,
        sample,
        masked,
        dict(zip(RayBlock._fields, checksums, strict=True)),
        ranks.sum(by_line),
        scanner,
        math.prod(coarse.kernel),
    )


def _sampled_slices(source: Source, device: torch.device) -> RayBlock:
    """A few from all over a volume, around the run in its middle from which the noise of images is judged."""
    depth, *plane = source.geometry.shape
    middle = min(
        max(image_noise._MOST_VOXELS // math.prod(plane), 1 + image_noise._SLICES_THAT_SHARE_NOISE), depth
    )
    first = (depth - middle) // 2
    below = [run[len(run) // 2] for run in divided(range(first), _SPREAD_SLICES) if run]
    chosen = [*below, *range(first, first + middle), *(depth - 1 - at for at in below[::-1])]
    blocks = [source.read(slice(at, at + 1), slice(None)) for at in chosen]
    masks = [
        torch.zeros_like(one.sinograms, dtype=torch.bool) if one.mask is None else one.mask for one in blocks
    ]
    images, mask = (torch.cat(parts, 1).to(device) for parts in ([one.sinograms for one in blocks], masks))
    return RayBlock(images, None, mask if mask.any() else None)


def _unbiased(block: RayBlock, sample: Measurements) -> RayBlock:
    pieces = list(sample.of_part(*block).pieces())
    mask = torch.cat([piece.unusable(piece.level) for piece in pieces], 1)
    values = torch.cat([piece.unbiased for piece in pieces], 1).masked_fill_(mask, 0)
    return RayBlock(values.cpu(), None if block.photons is None else block.photons.cpu(), mask.cpu())


class _Flat:
    """Sums over the views of each pixel's open beam, and of its mask."""

    def __init__(self, source: Source) -> None:
        self._geometry = geometry = source.geometry
        self._sums = torch.zeros(2, source.channels, detector_rows(geometry), geometry.detector_shape[-1])

    def add(self, block: RayBlock, rows: range) -> None:
        for total, values in zip(self._sums, (block.photons, block.mask), strict=True):
            if values is not None:
                total[:, as_slice(rows)] += values.expand_as(block.sinograms).sum(2)

    def fitted(self, scanner: Scanner, ranks: Ranks) -> Scanner:
        from adjust_torch.physics.scanner.calibration import fitted_to_flat

        flat, masked = (
            ranks.sum(self._sums).view(2, -1, *self._geometry.detector_shape) / self._geometry.views
        )
        return ranks.on_first(lambda: fitted_to_flat(scanner, flat, masked == 1)) if flat.any() else scanner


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
        self._fields = torch.zeros(len(RayBlock._fields), channels, len(self._rows), shape[-1])

    def add(self, block: RayBlock, rows: range, views: range) -> None:
        row, view = self._rows - rows.start, self._views - views.start
        here = (row >= 0) & (row < len(rows)) & (view >= 0) & (view < len(views))
        for field, values in zip(self._fields, block, strict=True):
            if values is not None:
                field[:, here] = values.expand_as(block.sinograms)[:, row[here], view[here]].float()

    def gathered(self, ranks: Ranks) -> RayBlock:
        """(C, lines, detectors)."""
        sinograms, photons, mask = ranks.sum(self._fields).to(ranks.device)
        return RayBlock(sinograms, photons if photons.any() else None, mask.bool() if mask.any() else None)


class _Coarse:
    def __init__(self, geometry: Geometry, channels: int) -> None:
        self.steps = coarse_steps(geometry)
        # Of views, some are picked; but the rows of images are averaged like their columns.
        self.kernel = (self.steps[0], self.steps[1] if isinstance(geometry, ImageGrid) else 1, self.steps[2])
        self.is_pooled = self.steps[::2] != (1, 1)
        self.geometry = coarse_geometry(geometry, self.steps)
        self._shape = (channels, detector_rows(self.geometry), *self.geometry.sinogram_shape[-2:])
        self._counts = torch.zeros(1, *self._shape[1:])
        # Sums of the attenuation and, once they are met, of 1 / photons and of the mask.
        self._sums: dict[str, Tensor] = {}

    def add(self, block: RayBlock, rows: range, views: range) -> None:
        step = self.steps[1] // self.kernel[1]
        first = -views.start % step
        if first >= len(views):
            return
        kept = (slice(None), slice(None), slice(first, None, step))
        sinograms, shape = block.sinograms[kept], block.sinograms.shape
        fields = {} if block.photons is None else {"photons": block.photons.reciprocal().expand(shape)[kept]}
        if block.mask is not None:
            fields["mask"] = block.mask[kept].float()
            sinograms = torch.from_numpy(filled(sinograms.numpy(), block.mask[kept].numpy()))
        views = views[first::step]
        self._pool(self._counts, torch.ones_like(sinograms[:1]), rows, views)
        for name, values in (fields | {"sinograms": sinograms}).items():
            if name not in self._sums:
                self._sums[name] = torch.zeros(self._shape)
            self._pool(self._sums[name], values, rows, views)

    def gathered(self, ranks: Ranks, sample: Measurements) -> RayBlock:
        """With the axes of the coarse geometry's sinograms."""
        counts = ranks.sum(self._counts).to(ranks.device)
        sinograms, variance, masked = (self._mean(name, counts, ranks) for name in RayBlock._fields)
        assert sinograms is not None
        mask = None if masked is None else masked > _MOST_MASKED
        if self.is_pooled and not sample.has_few_counts:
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
        return RayBlock._make(None if values is None else values.reshape(shape) for values in fields)

    def _mean(self, name: str, counts: Tensor, ranks: Ranks) -> Tensor | None:
        if not ranks.max(torch.tensor(int(name in self._sums))):
            return None
        total = self._sums.pop(name) if name in self._sums else torch.zeros(self._shape)
        return ranks.sum(total).to(counts.device).div_(counts)

    def _pool(self, total: Tensor, values: Tensor, rows: range, views: range) -> None:
        row_step, view_step, column_step = self.steps
        pooled = torch.nn.functional.avg_pool2d(values, (1, column_step), ceil_mode=True, divisor_override=1)
        by_view = pooled.new_zeros(*pooled.shape[:2], *total.shape[2:])
        by_view.index_add_(2, torch.tensor(views) // view_step, pooled)
        total.index_add_(1, torch.tensor(rows) // row_step, by_view)


def _coarse_mask(mask: Tensor, name: str, fine: Geometry, coarse: Geometry) -> Tensor:
    """The coarse voxels whose corners all lie in a `mask` of the fine grid."""
    axes = []
    for side, size, count, width in zip(
        fine.shape, fine.pixel_sizes, coarse.shape, coarse.pixel_sizes, strict=True
    ):
        centres, reach = centred(count) * width / size + (side - 1) / 2, (width / size - 1) / 2
        axes.append([np.rint(centres + way * reach).astype(int).clip(0, side - 1) for way in (-1, 1)])
    inside = np.all([mask.numpy()[np.ix_(*corner)] for corner in itertools.product(*axes)], axis=0)
    if not inside.any():
        raise InputError(
            f"The region of {name} is too small for a scan in parts, whose materials are named on a grid of "
            f"{coarse.shape}. Make it larger along every axis."
        )
    return torch.from_numpy(inside)

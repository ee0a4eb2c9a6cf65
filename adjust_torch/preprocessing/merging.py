"""Channels that each have their own geometry, as one scan with a mask. No projection is interpolated."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.geometry import Geometry
from adjust_torch.geometry.merging import ViewLayout, merge_views
from adjust_torch.projectors import Projector
from adjust_torch.tensors import as_float_tensor, split_mask


class MergedScan(NamedTuple):
    """The arguments of `reconstruct`.

    Attributes:
        sinograms: (C, *projector.geometry.sinogram_shape); zero where a channel lacks the ray.
        projector: of all views. Those that channels share are held once.
        photons: broadcastable to the sinograms, or None.
        mask: like the sinograms, True where a channel lacks the ray or it is bad; None if nowhere.
    """

    sinograms: Tensor
    projector: Projector
    photons: Tensor | None
    mask: Tensor | None


def merge_channels(
    sinograms: Sequence[Any],
    projectors: Sequence[Projector | Geometry],
    photons: Any = None,
    mask: Any = None,
) -> MergedScan:
    """Join scans of one grid that differ in their angles, view counts, axes, distances or detectors.

    The geometry stays circular if only the angles differ, and else becomes a `VectorGeometry`. Rays that
    stay within a twentieth of a voxel of each other count as the same. Gradients reach the sinograms.

    Args:
        sinograms: for each projector, one channel of its `sinogram_shape`, or several with a first axis.
        projectors: or geometries.
        photons, mask: a list with an entry for each projector, in the forms that `reconstruct` takes; an
            entry of `mask` may be None. Or one number, or one for each channel.
    """
    merger = ChannelMerger(projectors)
    values, photons, mask = merger(sinograms, photons, mask)
    return MergedScan(values, merger.projector, photons, mask)


class ChannelMerger:
    """`merge_channels` for many scans with the same projectors."""

    def __init__(self, projectors: Sequence[Projector | Geometry]) -> None:
        if not projectors or not all(isinstance(one, Projector | Geometry) for one in projectors):
            raise InputError("A list of projectors must hold a Projector(geometry) for each sinogram.")
        self.geometries = [one.geometry if isinstance(one, Projector) else one for one in projectors]
        self.layout: ViewLayout = merge_views(self.geometries)
        self.projector = Projector(self.layout.geometry, getattr(projectors[0], "backend", "auto"))

    def __call__(
        self, sinograms: Sequence[Any], photons: Any, mask: Any, batch_axes: int = 0
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The merged sinograms, photons and mask. `batch_axes` come before the channels."""
        count = len(self.geometries)
        if not hasattr(sinograms, "__len__") or len(sinograms) != count:
            raise InputError(f"There are {count} projectors, so sinograms must be a list of {count} arrays.")
        split = [split_mask(one) for one in sinograms]
        given = [as_float_tensor(values, f"sinograms[{index}]") for index, (values, _) in enumerate(split)]
        scans = [self._with_channels(index, one, batch_axes).to(given[0]) for index, one in enumerate(given)]
        if len({scan.shape[:batch_axes] for scan in scans}) > 1:
            raise InputError("The sinograms of all projectors must hold equally many scans.")

        masks = []
        for index, own in enumerate(_entries(mask, scans, batch_axes, "mask")):
            is_bad, hidden = torch.zeros_like(scans[index], dtype=torch.bool), split[index][1]
            if own is not None:
                is_bad |= _aligned(split_mask(own, 1)[0], scans[index], batch_axes, f"mask[{index}]") != 0
            if hidden is not None:
                is_bad |= hidden.view(is_bad.shape).to(is_bad.device)
            masks.append(self._placed(index, is_bad, True))
        merged = torch.cat([self._placed(index, scan, 0) for index, scan in enumerate(scans)], batch_axes)
        mask = torch.cat(masks, batch_axes)
        if photons is not None:
            photons = self._photons(_entries(photons, scans, batch_axes, "photons"), scans, batch_axes)
        return merged, photons, mask if mask.any() else None

    def _with_channels(self, index: int, values: Tensor, batch_axes: int) -> Tensor:
        shape = self.geometries[index].sinogram_shape
        if values.shape[-len(shape) :] != shape or values.ndim - len(shape) - batch_axes not in (0, 1):
            raise InputError(
                f"sinograms[{index}] has shape {tuple(values.shape)}, but its projector needs "
                f"({'batch, ' * batch_axes}[channels,] {', '.join(map(str, shape))})."
            )
        return values if values.ndim > len(shape) + batch_axes else values.unsqueeze(batch_axes)

    def _placed(self, index: int, values: Tensor, fill: float, has_views: bool = True) -> Tensor:
        *rows, columns = self.layout.margins[index].tolist()
        values = torch.nn.functional.pad(values, [*columns, 0, 0, *sum(rows, [])], value=fill)
        if not has_views:
            return values
        whole = values.new_full((*values.shape[:-2], self.layout.geometry.views, values.shape[-1]), fill)
        return whole.index_copy(-2, torch.from_numpy(self.layout.views[index]).to(values.device), values)

    def _photons(self, entries: list[Any], scans: list[Tensor], batch_axes: int) -> Tensor:
        """With no more axes than any entry needs."""
        if any(entry is None for entry in entries):
            raise InputError("photons must be given for all projectors, or for none.")
        beams = [
            _aligned(split_mask(entry)[0], scan, batch_axes, f"photons[{index}]")
            for index, (entry, scan) in enumerate(zip(entries, scans, strict=True))
        ]
        is_even = all(beam.shape[batch_axes + 1 :].numel() == 1 for beam in beams)
        has_views = any(beam.shape[-2] > 1 for beam in beams)
        for index, (beam, scan) in enumerate(zip(beams, scans, strict=True)):
            if is_even:
                beams[index] = beam.expand(*scan.shape[: batch_axes + 1], *beam.shape[batch_axes + 1 :])
            else:
                whole = beam.expand(*scan.shape[:-2], scan.shape[-2] if has_views else 1, scan.shape[-1])
                beams[index] = self._placed(index, whole, float(beam.nanmean()), has_views)
        return torch.cat(beams, batch_axes)


def _entries(values: Any, scans: list[Tensor], batch_axes: int, name: str) -> list[Any]:
    """What is given for each projector."""
    if values is None or (isinstance(values, list | tuple) and len(values) == len(scans)):
        return list(values or [None] * len(scans))
    tensor, channels = as_float_tensor(values, name), [scan.shape[batch_axes] for scan in scans]
    if not tensor.ndim:
        return [tensor] * len(scans)
    axis = int(batch_axes > 0 and tensor.shape[:2] == (len(scans[0]), sum(channels)))
    if tensor.shape[axis] != sum(channels):
        raise InputError(
            f"{name} must be a list with an entry for each of the {len(scans)} projectors, or have one for "
            f"each of the {sum(channels)} channels."
        )
    return list(tensor.split(channels, axis))


def _aligned(values: Any, scan: Tensor, batch_axes: int, name: str) -> Tensor:
    """With the axes of `scan`, from a value for each channel, a flat field, or whatever broadcasts."""
    tensor = as_float_tensor(values, name).to(scan)
    leading, frame = scan.shape[: batch_axes + 1], (*scan.shape[batch_axes + 1 : -2], scan.shape[-1])
    if tensor.shape in (leading, leading[-1:]):
        tensor = tensor.reshape(*tensor.shape, *[1] * (len(frame) + 1))
    elif tensor.shape in (frame, (leading[-1], *frame)):
        tensor = tensor.unsqueeze(-2)
    elif batch_axes and leading[-1] == 1 and tensor.shape == scan.squeeze(batch_axes).shape:
        tensor = tensor.unsqueeze(batch_axes)
    sides = zip(reversed(tensor.shape), reversed(scan.shape), strict=False)
    if tensor.ndim > scan.ndim or any(side not in (1, whole) for side, whole in sides):
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}; give one value per channel or pixel, or a shape that "
            f"broadcasts to its sinograms' {tuple(scan.shape)}."
        )
    return tensor[(None,) * (scan.ndim - tensor.ndim)]

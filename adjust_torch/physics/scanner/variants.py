"""Scanners that follow from another: with other parameters, pixels, filters, channels or rows."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.physics.scanner.beams import ScannerModel
from adjust_torch.physics.scanner.parameters import knots
from adjust_torch.physics.scanner.tables import MOST_CORRECTION
from adjust_torch.physics.source import transmission
from adjust_torch.tensors import as_float_tensor


class ScannerVariants(ScannerModel):
    """Each method returns a new scanner and leaves this one as it is."""

    def with_parameters(self, **groups: Any) -> Self:
        """With these of the `parameters` replaced. A single number sets the first of its group.

        Gradients reach tensors that are given here.
        """
        named = self.parameters
        for name, given in groups.items():
            if name not in named:
                raise InputError(
                    f"This scanner has no {name!r}; it has {', '.join(named)}.{did_you_mean(name, named)}"
                )
            values = as_float_tensor(np.float64(given) if isinstance(given, Real) else given, name)
            values = values.cpu().double().reshape(-1)
            if len(values) > len(named[name]) or not values.isfinite().all():
                raise InputError(f"{name} takes up to {len(named[name])} finite numbers.")
            named[name] = torch.cat([values, named[name][len(values) :]])
        return replace(self, values=torch.cat(list(named.values())))

    def with_pixels(self, *, filter: Any = None, anode: Any = None, thresholds: Any = None) -> Self:
        """With pixels that differ. Each argument has the detector's ([detector_rows,] detectors) axes first.

        Args:
            filter: mm of aluminium in front of each pixel, as from a bowtie.
            anode: mm of the anode's own metal, as from the heel effect.
            thresholds: keV by which each of the C + 1 thresholds of each pixel is too high.
        """
        given = {"filter": filter, "anode": anode, "thresholds": thresholds}
        own = {
            name: as_float_tensor(v, name).detach().cpu().float()
            for name, v in given.items()
            if v is not None
        }
        own = {name: values if name == "thresholds" else values[..., None] for name, values in own.items()}
        shapes = {tuple(values.shape[:-1]) for values in own.values()} | {self.detector_shape or ()} - {()}
        if len(shapes) != 1 or len(shape := shapes.pop()) not in (1, 2):
            raise InputError(
                "Give filter, anode or thresholds for each pixel of one ([detector_rows,] detectors)."
            )
        if not all(values.isfinite().all() for values in own.values()):
            raise InputError("The pixels' filter, anode and thresholds must be finite.")
        if "thresholds" in own:
            if not self.design.counts_photons or own["thresholds"].shape[-1] != self.design.channels + 1:
                raise InputError(
                    f"thresholds needs a counting detector, and its {self.design.channels + 1} edges last."
                )
            own["thresholds"] = own["thresholds"] @ torch.linalg.pinv(knots(self.design.channels + 1)).float()
        layout = self.design.pixel_layout
        pixels = torch.zeros(*shape, len(layout)) if self.pixels is None else self.pixels.clone()
        for name, values in own.items():
            layout.split(pixels)[name].copy_(values)
        changed = replace(self, pixels=pixels)
        flux = changed.open_beam().sum(0)
        pixels[..., 0] = (flux / flux.mean()).log()
        return changed

    def behind(self, filters: Mapping[str, float]) -> Self:
        """The same scanner with so many more millimetres of each material in its beam."""
        passed = torch.from_numpy(transmission(filters, self.energies.numpy()))
        return replace(self, design=replace(self.design, source=self.design.source * passed))

    def averaged(self) -> Self:
        """A scanner whose pixels are all like this one's mean pixel."""
        if self.pixels is None:
            return self
        whole = replace(self, design=replace(self.design, kept=torch.arange(self.design.channels)))
        ratio = whole._mean_response() / whole.design.response(self.values).clamp_min(1e-300)
        ratio = ratio.clamp_max(MOST_CORRECTION) * (
            1.0 if self.design.correction is None else self.design.correction
        )
        return replace(
            self,
            design=replace(self.design, correction=ratio.detach(), modes=None),
            pixels=None,
            pixels_at=None,
        )

    def moved_to(self, values: Tensor) -> Self:
        """With other values, while each pixel goes on differing from the rest by the factors that it did."""
        if self.pixels is None or self.pixels_at is not None:
            return replace(self, values=values)
        # The very same tensor finds the tables that were made for it.
        before = self.values.detach() if self.values.requires_grad else self.values
        return replace(self, values=values, pixels_at=before)

    def refined_like(self, other: ScannerModel) -> Self:
        """With the parameters of a scanner that differs from this one only in its pixels."""
        return replace(self.moved_to(other.values), covariance=other.covariance)

    def select_channels(self, channels: Any) -> Self:
        return replace(
            self,
            design=self.design.selected(channels),
            covered=None if self.covered is None else self.covered[channels],
        )

    def select_rows(self, rows: slice | int) -> Self:
        """For a scan of only these rows of the detector. One row gives the scanner of a slice."""
        return (
            self if self.pixels is None or self.pixels.ndim < 3 else replace(self, pixels=self.pixels[rows])
        )

    def pooled(self, rows: int, columns: int) -> Self:
        """For a scan in which so many neighbouring pixels are averaged; the last group may be smaller."""
        if self.pixels is None:
            return self
        planes = self.pixels.reshape(-1, *self.pixels.shape[-2:]).movedim(-1, 0)
        means = torch.nn.functional.avg_pool2d(planes, (rows, columns), ceil_mode=True).movedim(0, -1)
        return replace(self, pixels=means if self.pixels.ndim == 3 else means[0])

"""`Scanner`: a design, the values and covariance of its parameters, and each pixel's own few numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.physics.dictionary import Dictionary
from adjust_torch.physics.forward import Beam, PileUp
from adjust_torch.physics.materials import DENSITY_UNIT, material_list
from adjust_torch.physics.scanner import datasheet, files
from adjust_torch.physics.scanner.design import Design
from adjust_torch.physics.scanner.parameters import knots
from adjust_torch.physics.scanner.pile_up import pair_table
from adjust_torch.physics.scanner.scatter import scatter_amplitudes, scatter_fields
from adjust_torch.physics.source import transmission
from adjust_torch.tensors import as_float_tensor

# A tabulated response is trusted this much more than a datasheet.
_TRUST_IN_A_RESPONSE = 0.3
# The groups that act on the counts, not on the response. They belong to a scan as much as to the scanner.
AFTER_THE_RESPONSE = ("pile_up", "channel_pile_up", "scatter", "level")
_PIXELS_FOR_THE_MEAN = 256
# Only the far tails of a response differ more between its pixels.
_MOST_CORRECTION = 1e3


@dataclass(frozen=True)
class DetectorRays:
    """What a scanner must know of some rays, which are ([rows,] views, detectors).

    Attributes:
        pixels: ([rows,] detectors, K) the numbers of their pixels; None if all pixels are alike.
        fields: (fields, C, *rays) from `scatter_fields`; None for rays that have no scatter.
    """

    pixels: Tensor | None
    fields: Tensor | None


@dataclass(frozen=True, eq=False)
class Scanner:
    """A tube and a detector. Build one with `from_datasheet`, `from_response`, `from_tubes` or `load`.

    Methods return a new scanner and leave this one as it is.

    Attributes:
        values: (Q,) float64 deviations from the design; `parameters` has them by name.
        covariance: (Q, Q) of those.
        pixels: ([detector_rows,] detectors, K) each pixel's own numbers; None if all pixels are alike.
        covered: (C,) the highest attenuation among the slabs that it was calibrated on, if any.
        pixels_at: (Q,) the values for which the pixels' numbers were found, if the scanner has moved since.
    """

    design: Design
    values: Tensor
    covariance: Tensor
    pixels: Tensor | None = None
    covered: Tensor | None = None
    pixels_at: Tensor | None = None

    @classmethod
    def from_datasheet(
        cls,
        bin_edges: Any,
        kvp: float,
        filters: Mapping[str, float] | None = None,
        sensor: str = "CdTe",
        *,
        anode: str = "W",
        thickness: float | None = None,
        resolution: float | None = None,
        charge_sharing: float | None = None,
        uncertainty: float = 1.0,
    ) -> Self:
        """A photon-counting scanner. All that is given here is taken to be roughly right.

        Args:
            bin_edges: (C + 1,) the thresholds and the highest energy, in keV.
            filters: millimetres of each material in the beam, such as {"Al": 2.0}.
            sensor: "CdTe", "CZT", "GaAs" or "Si".
            thickness: of the sensor, in mm.
            resolution: keV, full width at half maximum at 60 keV.
            charge_sharing: counts in the tail for each one in the peak, at 60 keV: about 1 to 3 in small
                pixels, and 0.1 where the detector sums shared charge.
            uncertainty: multiplies the usual standard deviation of every parameter; 0 fixes them.
        """
        design = datasheet.counting_design(
            bin_edges, kvp, filters, anode, sensor, thickness, resolution, charge_sharing
        )
        return cls._nominal(design, uncertainty)

    @classmethod
    def from_response(
        cls, response: Any, energies: Any, *, counts_photons: bool = True, uncertainty: float = 1.0
    ) -> Self:
        """A scanner whose response has been measured or simulated elsewhere.

        Args:
            response: (C, E) open-beam signal that each energy gives in each channel, source included. With
                ([detector_rows,] detectors) in front, it is compressed to a few numbers for each pixel.
            energies: (E,) increasing keV.
            counts_photons: whether the channels are the rising bins of one counting detector.
        """
        design, pixels = datasheet.tabulated_design(response, energies, counts_photons)
        return replace(cls._nominal(design, uncertainty, _TRUST_IN_A_RESPONSE), pixels=pixels)

    @classmethod
    def from_tubes(
        cls,
        tubes: Sequence[Mapping[str, Any]],
        scintillator: Mapping[str, float] | None = None,
        *,
        uncertainty: float = 1.0,
    ) -> Self:
        """An energy-integrating detector that takes one scan at each setting of the tube.

        Args:
            tubes: one for each channel, such as {"kvp": 80, "anode": "W", "filters": {"Al": 1.0}}.
            scintillator: millimetres of each material, such as {"CsI": 0.6}; None absorbs every photon.
        """
        return cls._nominal(datasheet.integrating_design(tubes, scintillator), uncertainty)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        return files.read_scanner(path, cls.from_dict)

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write an HDF5 file of arrays and JSON, atomically."""
        files.write_scanner(path, self.to_dict(), overwrite)

    def calibrated(
        self,
        counts: Any,
        slabs: Sequence[Mapping[str, float]],
        *,
        flat: Any,
        geometry: Any = None,
        frames: float = 1,
        mask: Any = None,
    ) -> "Scanner":
        """This scanner, fitted to slabs of known materials. Doubts are issued as `AdjustWarning`.

        Args:
            counts: (C, S, [detector_rows,] detectors) behind each slab; means of `frames` frames. A single
                pixel stands for all of a detector of any size.
            slabs: for each, its materials and their mm, as {"C5H8O2@1.18": 30, "Al": 2}.
            flat: (C, [detector_rows,] detectors) without a slab; a mean of as many frames.
            geometry: gives the slant of each ray through slabs that are normal to the central one.
            mask: True where a count is bad; broadcasts to `counts`.
        """
        from adjust_torch.physics.scanner.calibration import calibrate

        return calibrate(
            self, counts, slabs, flat=flat, geometry=geometry, frames=frames, mask=mask
        ).announced()

    def dictionary(self, materials: Any) -> Dictionary:
        """Candidate materials as this scanner sees them. Their maps are densities in g/ml.

        Args:
            materials: as for `Dictionary.from_materials`. Or a `Dictionary`, whose unit is then kept.
        """
        kev, widths = self.design.energies.numpy(), self.design.widths.numpy()
        if isinstance(materials, Dictionary):
            return materials.resampled(kev).seen_by(self)
        return Dictionary.tabulated(material_list(materials), kev, widths, DENSITY_UNIT).seen_by(self)

    @property
    def energies(self) -> Tensor:
        """(E,) keV."""
        return self.design.energies

    @property
    def channels(self) -> int:
        return len(self.design.kept)

    @property
    def detector_shape(self) -> tuple[int, ...] | None:
        """([detector_rows,] detectors), or None for a scanner that suits a detector of any size."""
        return None if self.pixels is None else tuple(self.pixels.shape[:-1])

    @property
    def parameters(self) -> dict[str, Tensor]:
        """Deviations from the design. They trade against each other: only their joint effect is a fact."""
        return self.design.layout.split(self.values)

    @property
    def uncertainties(self) -> dict[str, Tensor]:
        """One standard deviation of each of the `parameters`."""
        return self.design.layout.split(self.covariance.diagonal().clamp_min(0).sqrt())

    @property
    def response(self) -> Tensor:
        """(C, E) open-beam signal of the mean pixel, summing to 1."""
        response = self._mean_response()
        return response / response.sum()

    @property
    def scatters(self) -> bool:
        return self._is_active("scatter")

    @property
    def flaws(self) -> list[str]:
        """What this scanner has beyond one response for all rays."""
        has = {
            "differing pixels": self.pixels is not None,
            "pile-up": self._is_active("pile_up", "channel_pile_up"),
            "scatter": self.scatters,
        }
        return [name for name, is_there in has.items() if is_there]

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

    def open_beam(self) -> Tensor:
        """(C, [[detector_rows,] detectors]) signal without an object, summing to 1 in the mean pixel."""
        if self.pixels is None:
            return self.open_signal(None)[:, 0] / self.open_signal(None).sum()
        lines = self.pixels.reshape(-1, *self.pixels.shape[-2:])
        signal = torch.cat([self.open_signal(line) for line in lines], 1)
        return (signal / signal.sum(0).mean()).unflatten(1, self.pixels.shape[:-1])

    def open_signal(self, pixels: Tensor | None) -> Tensor:
        """(C, P) signal of pixels with these (P, K) numbers, pile-up included, on the design's scale."""
        response = self.design.response(self.values)[None] if pixels is None else self.pixel_responses(pixels)
        pile_up = self.around(response, DetectorRays(pixels, None), self.values).pile_up
        return response.sum(-1).T * (1.0 if pile_up is None else pile_up.in_air().flatten(1))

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
        ratio = ratio.clamp_max(_MOST_CORRECTION) * (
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
        return replace(self, values=values, pixels_at=self.values.detach())

    def refined_like(self, other: "Scanner") -> Self:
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

    def check_detector(self, shape: tuple[int, ...]) -> None:
        """A scanner that was calibrated on one row serves every row of a detector."""
        own = self.detector_shape
        if own is not None and not (
            own[-1] == shape[-1] and math.prod(own[:-1]) in (1, math.prod(shape[:-1]))
        ):
            raise InputError(
                f"The scanner describes {' x '.join(map(str, own))} pixels, but the scan has "
                f"{' x '.join(map(str, shape))}. Calibrate with the scan's binning and rows."
            )

    def pixel_responses(self, pixels: Tensor) -> Tensor:
        """(..., C, E) open-beam signal of pixels with these (..., K) numbers."""
        if self.pixels_at is not None:
            before, now = (self.design.response(values) for values in (self.pixels_at, self.values))
            floor = 1e-9 * before.amax(-1, keepdim=True)
            factors = ((now + floor) / (before + floor)).clamp_max(_MOST_CORRECTION)
            return self._unmoved.pixel_responses(pixels) * factors.to(pixels)
        is_spread = self.design.counts_photons and bool(
            self.design.pixel_layout.split(pixels)["thresholds"].any()
        )
        return self.design.pixel_responses(
            self.values, pixels, self._threshold_table() if is_spread else None
        )

    def rays(self, measured: Tensor, rows: slice = slice(None), scatter: bool = True) -> DetectorRays:
        """Those with the (C, [rows,] views, detectors) `measured` attenuation."""
        pixels = self.pixels
        if pixels is not None:
            is_one_row = pixels.ndim == 2 or len(pixels) == 1
            pixels = (pixels.reshape(pixels.shape[-2:]) if is_one_row else pixels[rows]).to(measured)
            replace(self, pixels=pixels).check_detector((*measured.shape[1:-2], measured.shape[-1]))
        return DetectorRays(pixels, scatter_fields(measured, _flux(pixels, measured)) if scatter else None)

    def beam(self, measured: Tensor, rows: slice = slice(None)) -> Beam:
        """The forward model of the rays that have this `measured` attenuation, in its precision."""
        return self.beam_of(self.rays(measured, rows, self.scatters), measured)

    def beam_of(self, rays: DetectorRays, like: Tensor) -> Beam:
        response = (
            self.design.response(self.values) if rays.pixels is None else self.pixel_responses(rays.pixels)
        )
        response = response / response.sum(-1, keepdim=True).clamp_min(1e-30)
        # Shares that no count could show would only slow float32 down.
        return self.around(torch.where(response > 1e-15, response, 0).to(like), rays, self.values)

    def to_dict(self) -> dict[str, Any]:
        """NumPy arrays, JSON values and dictionaries of them; `Scanner.from_dict` is the inverse."""
        return {
            "design": self.design.to_dict(),
            "groups": [[name, size] for name, size in self.design.layout.sizes.items()],
            "values": self.values.numpy(force=True),
            "covariance": self.covariance.numpy(),
            "pixels": None if self.pixels is None else self.pixels.numpy(force=True),
            "pixels_at": None if self.pixels_at is None else self.pixels_at.numpy(),
            "covered": None if self.covered is None else self.covered.numpy(),
        }

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        design = Design.from_dict(values["design"])
        if list(map(tuple, values["groups"])) != list(design.layout.sizes.items()):
            raise InputError(
                "This scanner has parameters that this release does not know. Upgrade adjust_torch."
            )
        arrays = {name: values[name] for name in ("values", "covariance", "pixels", "covered", "pixels_at")}
        return cls(design, **{name: torch.from_numpy(v) for name, v in arrays.items() if v is not None})

    def __repr__(self) -> str:
        pixels = "alike" if self.detector_shape is None else " x ".join(map(str, self.detector_shape))
        return f"Scanner({self.channels} channels, up to {float(self.energies[-1]):.0f} keV, pixels {pixels})"

    @classmethod
    def _nominal(cls, design: Design, uncertainty: float, trust: float = 1.0) -> Self:
        if (
            isinstance(uncertainty, bool)
            or not isinstance(uncertainty, Real)
            or not 0 <= uncertainty < math.inf
        ):
            raise InputError(f"uncertainty must be 0 or a positive factor, not {uncertainty!r}.")
        deviations = design.layout.filled(design.deviations) * uncertainty
        is_separate = design.layout.filled(dict.fromkeys(AFTER_THE_RESPONSE, 1.0)) > 0
        deviations = torch.where(is_separate, deviations, trust * deviations)
        return cls(design, torch.zeros_like(deviations), deviations.square().diag())

    def _is_active(self, *names: str, values: Tensor | None = None) -> bool:
        named = self.design.layout.split(self.values if values is None else values)
        return any(name in named and (named[name].requires_grad or bool(named[name].any())) for name in names)

    def around(self, response: Tensor, rays: DetectorRays, values: Tensor) -> Beam:
        """The beam of this normalised response, with the pile-up, scatter and level that `values` give."""
        named, design = self.design.layout.split(values), self.design
        by_channel = knots(design.channels)[:, design.kept]
        pile_up = scatter = level = None
        if self._is_active("pile_up", "channel_pile_up", values=values):
            shares, pairs = self.pairs
            loss = named["pile_up"][0] + named["channel_pile_up"] @ by_channel
            tables = (part.to(response) for part in (shares, loss, named["pile_up"][1] * pairs))
            pile_up = PileUp(*tables, _flux(rays.pixels, response))  # type: ignore[call-arg]
        if rays.fields is not None and self._is_active("scatter", values=values):
            amplitudes = scatter_amplitudes(named["scatter"], design.channels)[:, design.kept]
            scatter = torch.einsum("fc,fc...->c...", amplitudes.to(response), rays.fields.to(response))
        if self._is_active("level", values=values):
            level = (named["level"][0] + named["level"][1:] @ by_channel).to(response)
        return Beam(response, pile_up, scatter, level)

    @property
    def pairs(self) -> tuple[Tensor, Tensor]:
        """The `pair_table` of a pixel that has no deviations of its own."""
        return (
            pair_table(self.design, self.design.response(self.values))
            if self.values.requires_grad
            else self._pairs
        )

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor]:
        return pair_table(self.design, self.design.response(self.values))

    @cached_property
    def _unmoved(self) -> Self:
        assert self.pixels_at is not None
        return replace(self, values=self.pixels_at, pixels_at=None)

    def _threshold_table(self) -> Tensor:
        return self.design.threshold_table(self.values) if self.values.requires_grad else self._table

    @cached_property
    def _table(self) -> Tensor:
        return self.design.threshold_table(self.values)

    def _mean_response(self) -> Tensor:
        if self.pixels is None:
            return self.design.response(self.values)
        pixels = self.pixels.reshape(-1, self.pixels.shape[-1])
        return self.pixel_responses(pixels[:: len(pixels) // _PIXELS_FOR_THE_MEAN | 1].double()).mean(0)


def _flux(pixels: Tensor | None, like: Tensor) -> Tensor:
    """Each pixel's relative open beam, with an axis for the views."""
    return like.new_ones(()) if pixels is None else pixels[..., 0].exp().unsqueeze(-2).to(like)

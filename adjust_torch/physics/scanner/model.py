"""`Scanner`: how one is described, calibrated, stored, and turned into a dictionary."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

import torch

from adjust_torch.errors import InputError
from adjust_torch.physics.dictionary import Dictionary
from adjust_torch.physics.materials import DENSITY_UNIT, material_list
from adjust_torch.physics.scanner import datasheet, files
from adjust_torch.physics.scanner.beams import DetectorRays as DetectorRays
from adjust_torch.physics.scanner.calibration import calibrate
from adjust_torch.physics.scanner.design import AFTER_THE_RESPONSE as AFTER_THE_RESPONSE
from adjust_torch.physics.scanner.design import Design
from adjust_torch.physics.scanner.variants import ScannerVariants

# A tabulated response is trusted this much more than a datasheet.
_TRUST_IN_A_RESPONSE = 0.3


class Scanner(ScannerVariants):
    """A tube and a detector. Build one with `from_datasheet`, `from_response`, `from_tubes` or `load`.

    Methods return a new scanner and leave this one as it is. `ScannerModel` describes the attributes.
    """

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
        progress: Callable[[int, int], object] | None = None,
    ) -> Self:
        """This scanner, fitted to slabs of known materials. Doubts are issued as `AdjustWarning`.

        The pixels are fitted on the device of the `counts`.

        Args:
            counts: (C, S, [detector_rows,] detectors) behind each slab; means of `frames` frames. A single
                pixel stands for all of a detector of any size.
            slabs: for each, its materials and their mm, as {"C5H8O2@1.18": 30, "Al": 2}.
            flat: (C, [detector_rows,] detectors) without a slab; a mean of as many frames.
            geometry: gives the slant of each ray through slabs that are normal to the central one.
            mask: True where a count is bad; broadcasts to `counts`.
            progress: is told how many pixels of how many are done, if there are more than a few hundred.
        """
        return calibrate(
            self, counts, slabs, flat=flat, geometry=geometry, frames=frames, mask=mask, progress=progress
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

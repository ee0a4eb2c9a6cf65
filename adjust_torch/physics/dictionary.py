"""The candidate materials and their attenuation in each channel."""

import copy
import operator
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.physics.energies import Array, checked_edges, checked_energies, edges_around, interpolate
from adjust_torch.physics.materials import (
    DENSITY_UNIT,
    LINEAR_UNIT,
    MASS_UNIT,
    Material,
    material,
    material_list,
)
from adjust_torch.tensors import as_float_tensor

if TYPE_CHECKING:
    from adjust_torch.physics.scanner import Scanner

_UNITS = {"mass": MASS_UNIT, "linear": LINEAR_UNIT, "density": DENSITY_UNIT}
# A channel's mean energy is known to this share of its width. A sampled energy is at most this share wide.
_OF_A_WIDTH, _SAMPLED_WIDTH = 0.15, 0.02


class Dictionary:
    """Named attenuation spectra. Methods return a new dictionary and leave this one as it is.

    Attributes:
        spectra: (D, C) attenuation of each entry in each channel.
        names: one per entry.
        energies: (C,) keV, float64 on the CPU, or None. After `binned`, the mean energy of each channel.
        unit: "cm^2/g", "1/mm", "1/mm per g/ml", or None if it is not known.
        densities: g/cm^3, one per entry; None where it is not known.
        scanner: the one that sees these materials, if they came from `Scanner.dictionary`.
    """

    scanner: "Scanner | None" = None

    def __init__(
        self,
        spectra: Any,
        names: Iterable[str],
        energies: Any = None,
        *,
        unit: str | None = None,
        densities: Iterable[float | None] | None = None,
    ) -> None:
        self.spectra = as_float_tensor(spectra, "spectra")
        self.names = _checked_names(names, self.spectra)
        self.energies = None if energies is None else torch.from_numpy(checked_energies(energies))
        self.unit = unit
        self.densities = [None] * len(self) if densities is None else list(densities)
        if self.energies is not None and len(self.energies) != self.channels:
            raise InputError(f"Give one energy per channel: {self.channels}, not {len(self.energies)}.")
        if unit not in (*_UNITS.values(), None):
            raise InputError(f"unit must be {', '.join(map(repr, _UNITS.values()))} or None, not {unit!r}.")
        if len(self.densities) != len(self) or not all(d is None or 0 < d < np.inf for d in self.densities):
            raise InputError(f"densities must be {len(self)} positive values in g/cm^3; None where unknown.")
        # Where the spectra came from, so that they can be worked out again at other energies.
        self._materials: dict[str, Material] = {}
        self._bin_widths = np.zeros(self.channels)
        self._gain = np.ones(self.channels)
        self._fine: Dictionary | None = None
        self._response = np.empty((self.channels, 0))

    @classmethod
    def from_materials(
        cls, materials: Any, energies: Any = None, *, bin_edges: Any = None, attenuation: str = "mass"
    ) -> Self:
        """Tabulate materials with xraylib.

        Args:
            materials: descriptions such as "Fe", "SiO2@2.65", "water", "0.9*blood+0.1*I" or "23..64",
                atomic numbers or `Material`s; or a mapping from names to these.
            energies: (C,) keV at which to sample, or else
            bin_edges: (C + 1,) keV between which to average.
            attenuation: "mass" for cm^2/g, "linear" for 1/mm, "density" for maps in g/ml.
        """
        if (energies is None) == (bin_edges is None):
            raise InputError("Give either energies (bin centres) or bin_edges (for bin averages), in keV.")
        if attenuation not in list(_UNITS):
            raise InputError(f"attenuation must be 'mass' or 'linear' or 'density', not {attenuation!r}.")
        if bin_edges is None:
            centres = checked_energies(energies)
            widths = np.zeros_like(centres)
        else:
            edges = checked_edges(bin_edges)
            centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        return cls.tabulated(material_list(materials), centres, widths, _UNITS[attenuation])

    @classmethod
    def tabulated(cls, entries: list[Material], centres: Array, widths: Array, unit: str) -> Self:
        """Averages over the bins of these (C,) centres and widths in keV; a width of 0 is a sample."""
        spectra = np.array([entry.attenuation(centres, unit, widths) for entry in entries], np.float32)
        names, densities = [entry.name for entry in entries], [entry.density for entry in entries]
        dictionary = cls(spectra.reshape(-1, len(centres)), names, centres, unit=unit, densities=densities)
        return dictionary._with(_materials=dict(zip(names, entries, strict=True)), _bin_widths=widths)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        names = self.names if len(self) <= 6 else [*self.names[:3], "...", self.names[-1]]
        return f"Dictionary({len(self)} entries: {', '.join(names)}; {self.channels} channels)"

    @property
    def channels(self) -> int:
        return self.spectra.shape[1]

    @property
    def has_bin_widths(self) -> bool:
        """Whether the entries are means over bins, and not values at single energies."""
        return bool(self._bin_widths.any())

    @property
    def fine_spectra(self) -> Tensor | None:
        """(D, E) after `binned`, else None. `spectra` equals `fine_spectra @ response.T`."""
        return None if self._fine is None else self._like_spectra(self._spectral_model(self._fine)[0])

    @property
    def fine_energies(self) -> Tensor | None:
        """(E,) keV of the columns of `fine_spectra`. They can repeat after `scaled` or `with_entry`."""
        if self._fine is None or self._fine.energies is None:
            return None
        return self._fine.energies[self._spectral_model(self._fine)[2]]

    @property
    def response(self) -> Tensor | None:
        """(C, E) share of each fine energy in a channel's open-beam signal, after `binned`; rows sum to 1."""
        return None if self._fine is None else self._like_spectra(self._spectral_model(self._fine)[1])

    def index(self, entry: str | int) -> int:
        """The row of an entry, given by name or by position."""
        if isinstance(entry, str):
            if entry not in self.names:
                raise InputError(f"{entry!r} is not in {self!r}.{did_you_mean(entry, self.names)}")
            return self.names.index(entry)
        try:
            return range(len(self))[operator.index(entry)]
        except (TypeError, IndexError):
            raise InputError(f"An entry is a name or a position below {len(self)}, not {entry!r}.") from None

    def holding(self, description: str) -> tuple[int, float | None]:
        """The row and the g/cm^3 of an entry, from its name or any description of the same material."""
        if description in self.names:
            return self.index(description), self.densities[self.index(description)]
        wanted = material(description)
        for name, entry in self._materials.items():
            is_same = entry.elements == wanted.elements and np.allclose(
                entry.mass_fractions, wanted.mass_fractions, atol=2e-3
            )
            if is_same and name in self.names:
                return self.index(name), wanted.density
        raise InputError(f"{description!r} is not in {self!r}. Add it to the dictionary.")

    def select(self, entries: Iterable[str | int] | str) -> Self:
        """Only the given entries, in the given order."""
        rows = [self.index(entry) for entry in ([entries] if isinstance(entries, str) else entries)]
        return self._with(
            spectra=self.spectra[rows],
            names=_checked_names([self.names[row] for row in rows], self.spectra[rows]),
            densities=[self.densities[row] for row in rows],
        )

    def select_channels(self, index: Any) -> Self:
        """Only the channels given by a slice, positions or a boolean mask."""
        try:
            kept = np.arange(self.channels)[index.tolist() if hasattr(index, "tolist") else index].reshape(-1)
        except (IndexError, TypeError):
            kept = np.arange(0)
        if not kept.size:
            raise InputError(f"Select one or more of the channels 0 to {self.channels - 1}, not {index!r}.")
        return self._with(
            spectra=self.spectra[:, kept.tolist()],
            energies=None if self.energies is None else self.energies[kept.tolist()],
            _bin_widths=self._bin_widths[kept],
            _gain=self._gain[kept],
            _response=self._response[kept],
            scanner=self.scanner and self.scanner.select_channels(kept.tolist()),
        )

    def independent_channels(self, count: int | None = None) -> list[int]:
        """The `count` (by default, one per entry) most independent channels by pivoted QR, in order."""
        from scipy.linalg import qr

        count = min(len(self), self.channels) if count is None else count
        if not isinstance(count, int) or not 1 <= count <= self.channels:
            raise InputError(f"Choose between 1 and {self.channels} channels, not {count!r}.")
        return sorted(qr(self._table(), mode="r", pivoting=True)[1][:count].tolist())

    def resampled(self, energies: Any) -> Self:
        """The entries at other (C',) keV: from xraylib if they came from there, else interpolated.

        The result has no bin widths, detector response or gain.
        """
        targets = checked_energies(energies)
        spectra = np.array([self._entry_at(name, targets) for name in self.names])
        plain = type(self)(self._like_spectra(spectra), self.names, targets, unit=self.unit)
        return plain._with(densities=self.densities, _materials=self._materials)

    def shifted(self, offset: float) -> Self:
        """The same entries at `energies + offset` keV: from xraylib if they came from there."""
        self._refuse_with_scanner("an energy offset")
        energies = self._known_energies()
        moved = checked_energies(energies + float(offset), f"energies shifted by {float(offset):g} keV")
        spectra = self._table() / self._gain
        fine = None if self._fine is None else self._fine.shifted(offset)
        for row, name in enumerate(self.names):
            if fine is not None and name in fine.names:
                spectra[row] = self._response @ fine._table()[fine.index(name)]
            elif name in self._materials:
                spectra[row] = self._materials[name].attenuation(moved, self.unit, self._bin_widths)
            else:
                spectra[row] = interpolate(spectra[row], energies, moved)
        spectra *= self._gain
        return self._with(spectra=self._like_spectra(spectra), energies=torch.from_numpy(moved), _fine=fine)

    def scaled(self, gain: Any) -> Self:
        """Every entry times a positive gain: one number, or (C,)."""
        factors = as_float_tensor(gain, "gain").to(self.spectra)
        if factors.shape not in ((), (self.channels,)) or not (factors.isfinite() & (factors > 0)).all():
            raise InputError(f"gain must be one positive number, or {self.channels}: one per channel.")
        if self.scanner is not None and self._fine is not None and not factors.ndim:
            return self._with(spectra=self.spectra * factors, _fine=self._fine.scaled(factors))
        self._refuse_with_scanner("a gain for each channel")
        return self._with(spectra=self.spectra * factors, _gain=self._gain * factors.numpy(force=True))

    def channel_errors(self) -> Tensor:
        """(D, C) what one deviation of each channel's mean energy does to the entries; zero if unknown.

        Where in a channel its photons lie depends on the source's lines, the sensor and the object.
        """
        if self.energies is None or self._fine is not None or len(self.energies.unique()) < 2:
            return torch.zeros_like(self.spectra)
        kev = self.energies.numpy()
        gaps = np.sort(np.abs(kev[:, None] - kev), 1)[:, 1].clip(1e-3 * kev, _SAMPLED_WIDTH * kev)
        offsets = _OF_A_WIDTH * np.where(self._bin_widths > 0, self._bin_widths, gaps)
        step = min(float(np.median(offsets)), 0.1 * kev.min())
        change = (self.shifted(step).spectra - self.shifted(-step).spectra) / 2
        return change * self._like_spectra(offsets / step)

    def with_channels_moved(self, deviations: Tensor) -> Self:
        """By (C,) multiples of `channel_errors`."""
        moved = self.spectra + self.channel_errors() * deviations.to(self.spectra)
        return self._with(spectra=moved.maximum(0.2 * self.spectra))

    def with_entry(self, name: str, spectrum: Any, density: float | None = None) -> Self:
        """One more entry: a (C,) spectrum in this dictionary's unit, and its g/cm^3 if known."""
        self._refuse_with_scanner("an entry that is known only by channel")
        row = as_float_tensor(spectrum, "spectrum").to(self.spectra)
        if row.shape != (self.channels,):
            raise InputError(f"{name!r} needs {self.channels} values, one a channel, not {tuple(row.shape)}.")
        spectra = torch.cat([self.spectra, row[None]])
        longer = Dictionary(spectra, [*self.names, name], densities=[*self.densities, density])
        # An entry of this name may have been dropped by `select`; its origin is not the new one's.
        fine = self._fine
        if fine is not None and name in fine.names:
            others = [other for other in fine.names if other != name]
            fine = fine.select(others) if others else None
        materials = {other: entry for other, entry in self._materials.items() if other != name}
        return self._with(
            spectra=spectra, names=longer.names, densities=longer.densities, _materials=materials, _fine=fine
        )

    @property
    def materials(self) -> list[Material | None]:
        """What each entry is made of; None for one that is known only by its spectrum."""
        return [self._materials.get(name) for name in self.names]

    def with_materials(self, materials: list[Material]) -> Self:
        """With more entries from xraylib, seen like the others. It needs the energies and the unit."""
        names = [entry.name for entry in materials]
        if self._fine is None:
            fine, kev = None, self._known_energies()
            rows = np.array([entry.attenuation(kev, self.unit, self._bin_widths) for entry in materials])
        else:
            fine = self._fine.with_materials(materials)
            rows = fine._table()[len(self._fine) :] @ self._response.T
        return self._with(
            spectra=torch.cat([self.spectra, self._like_spectra(rows * self._gain)]),
            names=[*self.names, *names],
            densities=[*self.densities, *(entry.density for entry in materials)],
            _materials=self._materials | dict(zip(names, materials, strict=True)),
            _fine=fine,
        )

    def binned(self, response: Any) -> Self:
        """This dictionary, tabulated on E fine energies, as a detector with C channels sees it.

        Args:
            response: (C, E) open-beam signal that each energy gives in each channel, source spectrum
                included, on any scale. `physics.detector` builds these.
        """
        weights = as_float_tensor(response, "response").numpy(force=True).astype(np.float64)
        if weights.ndim != 2 or weights.shape[1] != self.channels or not len(weights):
            raise InputError(
                f"response has shape {weights.shape}, but must be (channels, {self.channels}): one column "
                "for each energy of the dictionary."
            )
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("response must be finite and not negative.")
        if not (signal := weights.sum(1)).all():
            raise InputError(f"Channel {signal.argmin()} of the response gets no signal; drop or widen it.")
        weights /= signal[:, None]
        energies = None if self.energies is None else weights @ self.energies.numpy()
        spectra = self.spectra @ self._like_spectra(weights).T
        coarse = type(self)(spectra, self.names, energies, unit=self.unit, densities=self.densities)
        return coarse._with(_fine=self, _response=weights, _materials=self._materials)

    def seen_by(self, scanner: "Scanner") -> Self:
        """In the scanner's bins. This must be tabulated on its energies, or be seen by one like it."""
        fine = self if self.scanner is None or self._fine is None else self._fine.select(self.names)
        seen = fine.binned(scanner.response)._with(scanner=scanner)
        return self._with(**vars(seen))

    def to_dict(self) -> dict[str, Any]:
        """NumPy arrays, JSON values and dictionaries of them; `Dictionary.from_dict` is the inverse."""
        return {
            "spectra": self.spectra.numpy(force=True),
            "names": self.names,
            "energies": None if self.energies is None else self.energies.numpy(),
            "unit": self.unit,
            "densities": self.densities,
            "materials": [asdict(entry) for entry in self._materials.values()],
            "bin_widths": self._bin_widths,
            "gain": self._gain,
            "fine": None if self._fine is None else self._fine.to_dict(),
            "response": self._response,
            "scanner": self.scanner and self.scanner.to_dict(),
        }

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        from adjust_torch.physics.scanner import Scanner

        arguments = {key: values[key] for key in ("spectra", "names", "energies", "unit", "densities")}
        return cls(**arguments)._with(
            _materials={entry["name"]: Material(**entry) for entry in values["materials"]},
            scanner=Scanner.from_dict(values["scanner"]) if values.get("scanner") else None,
            _fine=None if values["fine"] is None else cls.from_dict(values["fine"]),
            **{f"_{key}": np.asarray(values[key], np.float64) for key in ("bin_widths", "gain", "response")},
        )

    def _spectral_model(self, fine: "Dictionary") -> tuple[Array, Array, list[int]]:
        """The fine spectra, the response, and the column of `fine` behind each of their columns."""
        known = [row for row, name in enumerate(self.names) if name in fine.names]
        table = fine._table()[[fine.index(self.names[row]) for row in known]]
        if len(known) == len(self) and (self._gain == 1).all():
            return table, self._response, list(range(fine.channels))
        # A gain or a measured entry belongs to a channel and not to an energy, so each channel gets its
        # own copy of the energies that reach it. A measured entry is flat within a channel.
        channels, columns = np.nonzero(self._response)
        spectra = self._table()[:, channels]
        spectra[known] = table[:, columns] * self._gain[channels]
        response = self._response[:, columns] * (channels == np.arange(self.channels)[:, None])
        return spectra, response, columns.tolist()

    def _entry_at(self, name: str, targets: Array) -> Array:
        if name in self._materials:
            return self._materials[name].attenuation(targets, self.unit)
        if self._fine is not None and name in self._fine.names:
            return self._fine._entry_at(name, targets)
        energies = self._known_energies()
        lowest, *_, highest = edges_around(np.unique(energies))
        if (outside := targets[(targets < lowest) | (targets > highest)]).size:
            raise InputError(
                f"The energy {outside[0]:g} keV is out of range: {name!r} is tabulated from "
                f"{energies.min():g} to {energies.max():g} keV. Extend the table or stay inside it."
            )
        return interpolate(self._table()[self.index(name)] / self._gain, energies, targets)

    def _refuse_with_scanner(self, what: str) -> None:
        if self.scanner is not None:
            raise InputError(
                f"A scanner's dictionary cannot take {what}. Change or calibrate the scanner itself, or give "
                "Scanner.dictionary a table over energy."
            )

    def _known_energies(self) -> Array:
        if self.energies is None:
            raise InputError("This dictionary has no energies; pass them: Dictionary(spectra, names, keV).")
        return self.energies.numpy()

    def _table(self) -> Array:
        return self.spectra.numpy(force=True).astype(np.float64)

    def _like_spectra(self, values: Array) -> Tensor:
        return torch.tensor(values, dtype=self.spectra.dtype, device=self.spectra.device)

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


def _checked_names(names: Any, spectra: Tensor) -> list[str]:
    """The names as a list, once they are known to label usable rows of `spectra`."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [None]
    if not all(isinstance(name, str) and name.strip() for name in listed):
        raise InputError(f"names must be a list of non-empty strings, one per entry, not {names!r}.")
    if not listed:
        raise InputError("A dictionary needs at least one material.")
    if spectra.ndim != 2 or len(spectra) != len(listed) or not spectra.numel():
        is_transposed = spectra.ndim == 2 and spectra.shape[1] == len(listed)
        raise InputError(
            f"spectra have shape {tuple(spectra.shape)}, but {len(listed)} names need ({len(listed)}, "
            f"channels): one row per entry.{' Transpose them.' if is_transposed else ''}"
        )
    if repeated := [name for name, count in Counter(listed).items() if count > 1]:
        raise InputError(f"The dictionary holds {repeated[0]!r} more than once; remove or rename one.")
    for fault, rows in (("holds NaN or infinity", ~spectra.isfinite().all(1)), ("is zero", ~spectra.any(1))):
        if rows.any():
            raise InputError(f"The spectrum of {listed[int(rows.nonzero()[0])]!r} {fault}; fix or remove it.")
    return [str(name) for name in listed]

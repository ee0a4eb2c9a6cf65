"""Dictionaries as modules. Calling one gives its (D, C) spectra."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor, nn

from adjust_torch.errors import InputError, did_you_mean
from adjust_torch.physics import Dictionary
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.scanner import Scanner


class FixedDictionary(nn.Module):
    """A dictionary with no parameters of its own. Spectra that require a gradient still get it."""

    table: Tensor

    def __init__(self, dictionary: Dictionary) -> None:
        super().__init__()
        if not isinstance(dictionary, Dictionary):
            kind = type(dictionary).__name__
            raise InputError(f"dictionary must be a Dictionary(spectra, names), not {kind}.")
        self.names, self.unit = list(dictionary.names), dictionary.unit
        spectra = dictionary.spectra
        if isinstance(spectra, nn.Parameter):
            self.table = spectra
        else:
            # A copy, or loading a state dict would overwrite the caller's dictionary.
            self.register_buffer("table", spectra if spectra.requires_grad else spectra.clone())

    def forward(self) -> Tensor:
        return self.table

    def model(self, like: Tensor) -> SpectralModel:
        """The forward model of all entries, on the device and in the precision of `like`."""
        return SpectralModel(self().to(like))

    def to_dictionary(self) -> Dictionary:
        """The spectra as they are now, for `reconstruct`."""
        return Dictionary(self().detach().cpu(), self.names)

    def extra_repr(self) -> str:
        return f"{len(self.names)} entries, {self.table.shape[1]} channels"


class PolychromaticDictionary(FixedDictionary):
    """A dictionary with a response or a scanner. A scanner whose values require a gradient gets it."""

    def __init__(self, dictionary: Dictionary) -> None:
        super().__init__(dictionary)
        if dictionary.fine_spectra is None or dictionary.response is None:
            raise InputError("This needs a dictionary from Scanner.dictionary or Dictionary.binned.")
        self._source = dictionary
        if dictionary.scanner is not None:
            self._source = dictionary.seen_by(_detached(dictionary.scanner))
        self._scanner = dictionary.scanner
        if self._scanner is not None and isinstance(self._scanner.values, nn.Parameter):
            self.values = self._scanner.values
        for name in ("fine_spectra", "response"):
            self.register_buffer(name, getattr(self._source, name), persistent=False)

    def scanner(self) -> Scanner | None:
        """As it is now, and part of the graph. It computes on the CPU in float64, wherever the module is."""
        return self._scanner and replace(self._scanner, values=self._scanner.values.cpu().double())

    def forward(self) -> Tensor:
        return self.model(self.table).spectra

    def model(self, like: Tensor) -> SpectralModel:
        scanner, fine = self.scanner(), self.get_buffer("fine_spectra").to(like)
        response = self.get_buffer("response") if scanner is None else scanner.response
        response = (response / response.sum(1, keepdim=True)).to(like)
        return SpectralModel(fine @ response.T, fine, response, scanner)

    def to_dictionary(self) -> Dictionary:
        scanner = self.scanner()
        return self._source if scanner is None else self._source.seen_by(_detached(scanner))


class LearnableScanner(PolychromaticDictionary):
    """A scanner's dictionary, with some of the scanner's parameters learned.

    The parameter `shifts` counts in each one's usual deviation from a datasheet, so one learning rate suits
    keV and millimetres alike.

    Args:
        dictionary: from `Scanner.dictionary`.
        learn: names out of `scanner.parameters`; None for all.
    """

    def __init__(self, dictionary: Dictionary, learn: Sequence[str] | str | None = None) -> None:
        if getattr(dictionary, "scanner", None) is None:
            raise InputError(
                "LearnableScanner takes a scanner's dictionary, as in scanner.dictionary([...])."
            )
        super().__init__(dictionary)
        assert self._scanner is not None
        design = self._scanner.design
        groups = list(design.layout.sizes if learn is None else [learn] if isinstance(learn, str) else learn)
        for name in [name for name in groups if name not in design.layout.sizes] or [""] * (not groups):
            known = list(design.layout.sizes)
            raise InputError(
                f"learn takes some of {', '.join(known)}, not {name!r}.{did_you_mean(name, known)}"
            )
        sizes = design.layout.filled({name: design.deviations[name] for name in groups})
        self._directions = sizes.diag()[sizes > 0]
        self.shifts = nn.Parameter(self.table.new_zeros(len(self._directions)))

    def scanner(self) -> Scanner:
        start = super().scanner()
        assert start is not None
        return replace(start, values=start.values + self.shifts.cpu().double() @ self._directions)


class LearnableDictionary(FixedDictionary):
    """A dictionary times a learned positive factor, which starts at 1.

    The parameter is the factor's logarithm, so one learning rate suits weak and strong absorbers alike.

    Args:
        learn: "entries" for one factor per entry and channel; "gain" for one per channel.
    """

    def __init__(self, dictionary: Dictionary, learn: Literal["entries", "gain"] = "entries") -> None:
        super().__init__(dictionary)
        if learn not in ("entries", "gain"):
            raise InputError(f"learn must be 'entries' or 'gain', not {learn!r}.")
        self.log_factor = nn.Parameter(torch.zeros_like(self.table if learn == "entries" else self.table[0]))
        self._energies = None if dictionary.energies is None else dictionary.energies.tolist()
        self._densities = dictionary.densities
        self.drops_response = dictionary.response is not None

    def forward(self) -> Tensor:
        return self.table * self.log_factor.exp()

    def to_dictionary(self) -> Dictionary:
        """The spectra as they are now, as a measured dictionary for `reconstruct`."""
        spectra = self().detach().cpu()
        return Dictionary(spectra, self.names, self._energies, unit=self.unit, densities=self._densities)


def _detached(scanner: Scanner) -> Scanner:
    return replace(scanner, values=scanner.values.detach().cpu().double().clone())

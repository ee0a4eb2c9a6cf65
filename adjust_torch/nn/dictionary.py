"""Dictionaries as modules. Calling one gives its (D, C) spectra."""

from typing import Literal

import torch
from torch import Tensor, nn

from adjust_torch.errors import InputError
from adjust_torch.physics import Dictionary


class FixedDictionary(nn.Module):
    """A dictionary with no parameters of its own. Spectra that require a gradient still get it."""

    table: Tensor

    def __init__(self, dictionary: Dictionary) -> None:
        super().__init__()
        if not isinstance(dictionary, Dictionary):
            kind = type(dictionary).__name__
            raise InputError(f"dictionary must be a Dictionary(spectra, names), not {kind}.")
        self.names = list(dictionary.names)
        spectra = dictionary.spectra
        if isinstance(spectra, nn.Parameter):
            self.table = spectra
        else:
            # A copy, or loading a state dict would overwrite the caller's dictionary.
            self.register_buffer("table", spectra if spectra.requires_grad else spectra.clone())

    def forward(self) -> Tensor:
        return self.table

    def extra_repr(self) -> str:
        return f"{len(self.names)} entries, {self.table.shape[1]} channels"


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
        self._unit, self._densities = dictionary.unit, dictionary.densities

    def forward(self) -> Tensor:
        return self.table * self.log_factor.exp()

    def to_dictionary(self) -> Dictionary:
        """The spectra as they are now, as a measured dictionary for `reconstruct`."""
        spectra = self().detach().cpu()
        return Dictionary(spectra, self.names, self._energies, unit=self._unit, densities=self._densities)

"""Dictionaries, source spectra and energies from a user's tables."""

from adjust_torch.io.spectra.curves import on_energies
from adjust_torch.io.spectra.dictionary import read_dictionary
from adjust_torch.io.spectra.energies import read_energies
from adjust_torch.io.spectra.source import read_spectrum
from adjust_torch.io.tables.units import KEV_PER_UNIT

__all__ = ["KEV_PER_UNIT", "on_energies", "read_dictionary", "read_energies", "read_spectrum"]

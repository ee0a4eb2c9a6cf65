"""Which of some given materials a scan's channels cannot separate. It needs no solve."""

import torch

from adjust_torch.measurements.bulk import effective_spectra
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.physics.model import SpectralModel
from adjust_torch.solvers.joint.naming.confidence import listing

# Spectra that differ by less than these shares differ by less than their errors: in narrow and in wide bins.
_ALIKE = (1e-3, 1e-2)


def inseparable(data: Measurements, model: SpectralModel, names: list[str]) -> tuple[list[str], list[str]]:
    """Warnings and cautions about the materials of this `model`."""
    spectra = effective_spectra(data, model).double() / data.variance.sqrt()
    atoms, alike = torch.nn.functional.normalize(spectra, dim=1).cpu(), _ALIKE[bool(model.energies)]
    channels, gram = int(data.variance.isfinite().sum()), atoms @ atoms.T
    if len(names) > channels:
        return [
            f"{channels} channel{'s' * (channels > 1)} cannot separate the {len(names)} materials "
            f"{listing(names, 'and')}; only the constraints and the prior share the attenuation out among "
            "them. Give fewer materials, or use more channels."
        ], []
    if pairs := (gram.square().triu(1) > 1 - alike**2).nonzero().tolist():
        named = listing([f"{names[first]} from {names[second]}" for first, second in pairs])
        return [
            f"These bins cannot separate {named}: their spectra have the same shape. Leave one of each pair "
            "out of materials, or move a threshold."
        ], []
    distances = torch.linalg.inv(gram + 1e-14 * torch.eye(len(gram))).diagonal().rsqrt()
    if (
        len(group := [name for name, distance in zip(names, distances, strict=True) if distance < alike / 3])
        > 1
    ):
        return [], [
            f"These bins cannot separate {listing(group, 'and')}: one looks like a blend of the others. "
            "Their maps assume that no place holds them all. Leave one out of materials if that is not so."
        ]
    return [], []

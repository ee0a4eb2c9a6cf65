"""The default solver's choice of materials as an operator, so that `torch.compile` need not look inside."""

import json
from typing import Any

import torch
from torch import Tensor

from adjust_torch.geometry import Geometry
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.nn.rays import Scans
from adjust_torch.physics import Dictionary
from adjust_torch.problem import checked_problem
from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.naming.materials import choose_materials

NO_ENTRY = -1


def describe(projector: Projector) -> str:
    """The projector in a form that an operator can take."""
    return json.dumps([projector.geometry.to_dict(), projector.backend])


def _choose(sinograms: Tensor, atoms: Tensor, scanner: str, count: int, bound: float | None) -> Tensor:
    """(B, count) rising rows of `atoms` for each scan, then `NO_ENTRY` if it holds fewer materials."""
    geometry, backend = json.loads(scanner)
    projector = Projector(Geometry.from_dict(geometry), backend)
    dictionary = Dictionary(atoms, [f"entry {row}" for row in range(len(atoms))])
    return entries_of(Scans(sinograms), projector, dictionary, count, bound)


def entries_of(
    scans: Scans, projector: Projector, dictionary: Dictionary, count: int, bound: float | None
) -> Tensor:
    """The same for any dictionary, photons and mask, outside the compiler."""
    sinograms = scans.sinograms.detach()
    entries = torch.full((len(sinograms), count), NO_ENTRY)
    with torch.no_grad(), torch.autocast(sinograms.device.type, enabled=False):
        for index, scan in enumerate(sinograms):
            if (scan <= 0).all():
                continue
            photons, mask = (None if part is None else part[index % len(part)] for part in scans[1:])
            problem = checked_problem(scan, projector, dictionary, count, photons, mask)
            settings: dict[str, Any] = {
                "polychromatic": dictionary.response is not None,
                "bound": bound,
                "is_thorough": False,
            }
            found = choose_materials(problem, Measurements(problem), None, **settings).coefficients.argmax(1)
            entries[index, : len(found)] = found
    return entries.to(sinograms.device)


def _result_like(sinograms: Tensor, atoms: Tensor, scanner: str, count: int, bound: float | None) -> Tensor:
    return sinograms.new_empty(sinograms.shape[0], count, dtype=torch.long)


_NAME = "adjust_torch::choose_entries"
torch.library.define(
    _NAME, "(Tensor sinograms, Tensor atoms, str scanner, int count, float? bound) -> Tensor"
)
torch.library.impl(_NAME, "default", _choose)
torch.library.register_fake(_NAME, _result_like)
choose_entries = torch.ops.adjust_torch.choose_entries.default

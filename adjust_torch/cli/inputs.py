"""What a run solves, whether it was simulated or read from files."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from adjust_torch.cli.table import one_line
from adjust_torch.phantoms import Phantom
from adjust_torch.physics import Dictionary
from adjust_torch.projectors import Projector


@dataclass(frozen=True)
class Inputs:
    """The arguments of `reconstruct` on the CPU, and what is known about them.

    Attributes:
        notes: what was read and assumed, a sentence each.
        warnings: doubts about the data, a sentence each.
        phantom, truth, true_materials: of a simulation; `truth` is (M, *shape).
    """

    sinograms: Tensor
    projector: Projector
    dictionary: Dictionary
    n_materials: int | None
    photons: Tensor | None = None
    mask: Tensor | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    phantom: Phantom | None = None
    truth: Tensor | None = None
    true_materials: list[str] | None = None


def announce(inputs: Inputs) -> None:
    for note in inputs.notes:
        print(one_line(note))
    warn(inputs.warnings)


def warn(messages: Sequence[str]) -> None:
    for message in messages:
        print(f"warning: {one_line(message)}", file=sys.stderr)

"""What a job solves, whether it was simulated or read from files."""

from dataclasses import dataclass, field

from torch import Tensor

from adjust_torch.phantoms import Phantom
from adjust_torch.physics import Dictionary
from adjust_torch.projectors import Projector
from adjust_torch.scaling.source import Source


@dataclass(frozen=True)
class Inputs:
    """The arguments of `reconstruct` on the CPU, and what is known about them.

    Attributes:
        notes: what was read and assumed, a sentence each.
        warnings: doubts about the data, a sentence each.
        suspects: more of those, which matter only if the maps do not fit.
        phantom, truth, true_materials: of a simulation; `truth` is (M, *shape).
        regions: named (*shape) masks, in which the maps' means are wanted.
        known: such masks by the material that fills them, to refine a scanner.
        source: the scan, if it stays on disk to be solved in parts. `sinograms` are then empty.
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
    regions: dict[str, Tensor] | None = None
    known: dict[str, Tensor] | None = None
    source: Source | None = None
    suspects: list[str] = field(default_factory=list)

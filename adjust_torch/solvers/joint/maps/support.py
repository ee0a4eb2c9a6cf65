"""What the naming has learnt of where each material lies, as a prior on the maps.

In wide bins, iodine and calcium differ so little that noise shares a rod between them. The naming has
weighed each uniform part as a whole, so it knows which of them the part needs.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.maps.prior import Prior, blur, voxel_norm

# A material stays out of a part that does not need it, unless the data pull by this many deviations.
_FIRMNESS = 3.0
# Maps are not negative, so a back projection's deepest dip shows its noise. A peak must pass this many.
_ABOVE_NOISE = 1.3
# Multiples of `Support.most`: the usual size of what no part needs, and the most that a small spot has.
_UNSEEN, _DENSER = 0.1, 5.0


@dataclass(frozen=True)
class Support:
    """K uniform parts, on the CPU.

    Attributes:
        labels: (*grid) the part of each voxel; K outside all.
        amounts: (D, K) of each entry; 0 where a part does not need it.
        energies: (K,) squared norm of a part's projections, less what the other parts can mimic.
        most: (D,) of each entry, which would alone attenuate as much as the densest part.
    """

    labels: Tensor
    amounts: Tensor
    energies: Tensor
    most: Tensor

    def amplitudes(
        self, entries: list[int], projector: Projector, line_integrals: Tensor, rough: Tensor
    ) -> Tensor:
        """(M,) the largest value of each map, where the `rough` ones may be that of its noise."""
        images = blur(projector.fbp(line_integrals), projector.geometry.ndim, 3).flatten(1)
        heights = self.amounts[entries].amax(1).to(rough)
        peaks = (images.amax(1) + _ABOVE_NOISE * images.amin(1)).minimum(rough)
        most = self.most[entries].to(rough)
        return torch.where(heights > 0, heights, rough.minimum(_UNSEEN * most)).maximum(
            peaks.minimum(_DENSER * most)
        )

    def maps(self, entries: list[int]) -> Tensor:
        """(M, *grid) uniform in each part."""
        return torch.nn.functional.pad(self.amounts[entries], (0, 1))[:, self.labels.long()]

    def shrinkage(self, entries: list[int], prior: Prior, projector: Projector) -> Tensor:
        """(M, *grid) what each step takes off the maps: a weighted sum of them is added to the objective.

        A part's mean moves by at most `_FIRMNESS` deviations, and anything smaller by fewer of its own.
        """
        whitening = prior.whitening.double().cpu() / voxel_norm(projector.geometry)
        precision, weights = whitening.T @ whitening, torch.zeros(len(entries), len(self.energies) + 1)
        voxels = self.labels.flatten().bincount(minlength=weights.shape[1]).clamp_min(1)
        for part, is_in in enumerate((self.amounts[entries] > 0).T):
            mimicked = precision[:, is_in] @ torch.linalg.solve(precision[is_in][:, is_in], precision[is_in])
            own = (precision - mimicked).diagonal().relu() * ~is_in
            weights[:, part] = _FIRMNESS * (own * self.energies[part]).sqrt() / voxels[part]
        return weights[:, self.labels.long()].to(prior.step_size) * prior.step_size

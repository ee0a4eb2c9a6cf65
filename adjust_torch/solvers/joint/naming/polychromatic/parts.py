"""The uniform parts of the object, as the blocks see them."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from adjust_torch.projectors import Projector
from adjust_torch.solvers.joint.maps.support import Support
from adjust_torch.solvers.joint.naming.polychromatic.blocks import Blocks
from adjust_torch.solvers.joint.naming.polychromatic.segments import dilated, segment

# A part is empty below this share of the object's usual attenuation.
_EMPTY = 0.02
_AT_ONCE = 8


@dataclass(frozen=True)
class Parts:
    """The K parts that hold something; those that the user knows come last.

    Attributes:
        paths: (K, B) mm through each part.
        levels: (K,) float64 on the CPU: attenuation per mm, in units of a ray's noise.
        labels: (*grid) the part of each voxel; K outside all.
        is_air: (B,) blocks that pass all parts by.
    """

    paths: Tensor
    levels: Tensor
    usual_level: Tensor
    labels: Tensor
    is_air: Tensor

    @classmethod
    def of(cls, blocks: Blocks, projector: Projector, known: list[Tensor]) -> Self:
        labels = segment(projector, blocks.features)
        last = int(labels.max())
        for number, mask in enumerate(known, last + 1):
            labels = labels.masked_fill(mask, number)
        found = torch.cat([labels[labels <= last].unique(), torch.arange(len(known)).to(labels) + last + 1])

        def paths_through(masks: Tensor) -> Tensor:
            return blocks.means(projector(masks.to(blocks.features)))

        paths = torch.cat(
            [paths_through(labels == some.view(-1, *[1] * labels.ndim)) for some in found.split(_AT_ONCE)]
        )
        # The back projection is not used for this, because it is wrong where views are missing.
        seen, crossed = blocks.means(blocks.features[:1]).T.double().cpu(), paths.T.double().cpu()
        levels = torch.linalg.lstsq(crossed, seen, driver="gelsd").solution[:, 0].relu()
        masses = crossed.sum(0) * levels
        usual = (masses @ levels / masses.sum().clamp_min(1e-30)).clamp_min(1e-30)
        is_kept = (levels >= (_EMPTY * usual).minimum(levels.max())) | (found.cpu() > last)
        kept = found[is_kept.to(found.device)]
        labels = torch.where(torch.isin(labels, kept), torch.searchsorted(kept, labels), len(kept))
        is_air = paths_through(dilated(labels < len(kept))[None])[0] <= 0
        return cls(paths[is_kept.to(paths.device)], levels[is_kept], usual, labels, is_air)

    def support(self, amounts: Tensor, most: Tensor, rays: int) -> Support:
        """With these (D, K) amounts, for a scan of so many rays."""
        paths = self.paths.double().cpu()
        gram = paths @ paths.T * (rays / paths.shape[1])
        energies = 1 / torch.linalg.inv(gram + (1e-9 * gram.diagonal() + 1e-30).diag()).diagonal()
        return Support(self.labels.cpu().short(), amounts, energies, most)

"""The uniform parts of the object, as the blocks see them."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from adjust_torch.projectors import Projector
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
        is_air: (B,) blocks that pass all parts by.
    """

    paths: Tensor
    levels: Tensor
    usual_level: Tensor
    is_air: Tensor

    @classmethod
    def of(cls, blocks: Blocks, projector: Projector, known: list[Tensor]) -> Self:
        labels = segment(projector, blocks.features)
        for mask in known:
            labels = labels.masked_fill(mask, -1)
        found = labels[labels >= 0].unique()

        def paths_through(masks: Tensor) -> Tensor:
            return blocks.means(projector(masks.to(blocks.features)))

        of_found = (labels == some.view(-1, *[1] * labels.ndim) for some in found.split(_AT_ONCE))
        paths = torch.cat([paths_through(masks) for masks in (*of_found, *(mask[None] for mask in known))])
        # The back projection is not used for this, because it is wrong where views are missing.
        seen, crossed = blocks.means(blocks.features[:1]).T.double().cpu(), paths.T.double().cpu()
        levels = torch.linalg.lstsq(crossed, seen, driver="gelsd").solution[:, 0].relu()
        masses = crossed.sum(0) * levels
        usual = (masses @ levels / masses.sum().clamp_min(1e-30)).clamp_min(1e-30)
        is_kept = (levels >= (_EMPTY * usual).minimum(levels.max())) | (
            torch.arange(len(levels)) >= len(found)
        )
        is_filled = ~torch.isin(labels, found[~is_kept[: len(found)].to(found.device)])
        is_air = paths_through(dilated(is_filled)[None])[0] <= 0
        return cls(paths[is_kept.to(paths.device)], levels[is_kept], usual, is_air)

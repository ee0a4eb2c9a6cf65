"""How the entries may differ from what the scan holds. Such an error is the same in all windows.

So it is fitted, once, and the evidence for a name cannot grow beyond it with the size of the object.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from adjust_torch.physics import Dictionary
from adjust_torch.physics.forward import Beam
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.scanner.parameters import knots
from adjust_torch.physics.tissue import salts

# Shares by which an entry is off in each wide bin: without and with an edge.
_SMOOTH, _AT_AN_EDGE = 0.003, 0.01
# In keV: how well wide bins place an edge, with slabs and without.
_EDGE_PLACE = (0.2, 0.6)


def table_errors(dictionary: Dictionary, model: SpectralModel, path: Tensor, seen: Tensor) -> Tensor:
    """(P, M, C) independent errors, of one deviation each, of the `dictionary`'s M entries.

    `seen` (M, C) are their spectra under the `model`, behind (M,) line integrals `path`. For a linear model
    the first C errors are those of `Dictionary.channel_errors`.
    """
    of_tissue, channels = salts(dictionary, model.energies > 0).to(seen), seen.shape[1]
    if model.fine_spectra is None or model.response is None:
        shared = torch.eye(channels).to(seen)[:, None] * dictionary.channel_errors().to(seen)
        own = of_tissue[:, None]
    else:
        assert dictionary.fine_energies is not None
        has_slabs = dictionary.scanner is None or dictionary.scanner.covered is not None
        jumps = model.fine_spectra.diff().relu() / dictionary.fine_energies.diff().to(seen).clamp_min(0.01)
        fine = torch.cat([pad(jumps, (1, 0)) * _EDGE_PLACE[not has_slabs], of_tissue])
        at_edges, of_tissue = Beam(model.response).hardened(path, model.fine_spectra, fine)[1].T.chunk(2)
        sizes = torch.where((at_edges > 1e-3 * seen).any(1, keepdim=True), _AT_AN_EDGE, _SMOOTH) * seen
        shared = seen.new_zeros(0, *seen.shape)
        own = torch.cat([sizes[:, None] * knots(channels).to(seen), at_edges[:, None], of_tissue[:, None]], 1)
    entry, mode = (own.abs() > 1e-4 * seen[:, None]).any(-1).nonzero().T
    return torch.cat([shared, torch.eye(len(seen)).to(seen)[entry, :, None] * own[entry, mode, None]])

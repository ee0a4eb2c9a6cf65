"""The step in R: each map's spectrum as the mixture of entries that best fits the data."""

from typing import Literal

import torch
from torch import Tensor

from adjust_torch.constraints import project_coefficients
from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.data.subspace import Subspace

_SWEEPS = 3
# A step must divide what the spectra leave unexplained by this. Smaller gains come from trading against the
# maps or from fitting a table's error, and blur the names for nothing.
_LEAST_IMPROVEMENT = 3.0


def refit_coefficients(
    data: Measurements,
    subspace: Subspace,
    atoms: Tensor,
    coefficients: Tensor,
    line_integrals: Tensor,
    row_sum: Literal["equal", "at_most"],
) -> Tensor | None:
    """Better (M, D) coefficients for the maps' (M, ...) line integrals; None to keep the given ones."""
    from scipy.optimize import nnls

    lengths = line_integrals.flatten(1).double()
    gram = (lengths @ lengths.T).cpu()
    parts = (
        line_integrals[:, piece.place].flatten(1) @ piece.attenuation.flatten(1).T for piece in data.pieces()
    )
    cross = subspace.whitened(torch.stack(list(parts)).double().sum(0))
    table, old = subspace.whitened(atoms), coefficients.cpu().double()
    new = old.clone()
    for row in [*range(len(new))] * _SWEEPS:
        if gram[row, row] > 0:
            wanted = new[row] @ table + (cross[row] - gram[row] @ new @ table) / gram[row, row]
            mixture = torch.from_numpy(nnls(table.T.numpy(), wanted.numpy(), maxiter=100 * len(table))[0])
            new[row] = mixture if mixture.any() else new[row]
    # The map takes over a row's scale, so only the proportions count.
    totals = new.sum(1, keepdim=True)
    new = project_coefficients(new / (totals if row_sum == "equal" else totals.clamp_min(1)), row_sum)
    keeps_names_apart = len(new.argmax(1).unique()) == len(new)
    is_better = _unexplained(subspace, new @ table) * _LEAST_IMPROVEMENT < _unexplained(subspace, old @ table)
    return new.to(coefficients) if keeps_names_apart and is_better else None


def _unexplained(subspace: Subspace, spectra: Tensor) -> float:
    observed = subspace.directions * subspace.strengths[:, None]
    span = torch.linalg.qr(spectra.T).Q
    return float((observed - observed @ span @ span.T).square().sum())

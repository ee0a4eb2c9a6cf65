"""One linear regression solved: the scanner's errors integrated out for naming, and then estimated."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.solvers.joint.naming.polychromatic.linearised import Regression

# An estimate of the noise starts from this many measurements that agree with the noise model.
_PRIOR_FREEDOM = 4.0


@dataclass(frozen=True)
class Belief:
    """A Gaussian step of the scanner's parameters: (Q,) `mean` plus (Q, Q) `root` times standard normals."""

    mean: Tensor
    root: Tensor


def from_the_rest(
    regression: Regression, point: Tensor, precision: Tensor, pull: Tensor
) -> tuple[Belief, float]:
    """What the rays outside the parts' span say, and by how much their variance exceeds the noise.

    The prior is standard normal, and the parameters stand at (Q,) `point`. Other data add a `precision`
    and a `pull`.
    """
    gram, dispersion = regression.rest_gram, 1.0
    curvature, towards, squares = gram[:-1, :-1], gram[:-1, -1], float(gram[-1, -1])
    if regression.rest_freedom < 2 * len(point):
        curvature, towards, squares = 0 * curvature, 0 * towards, 0.0
    else:
        dispersion = max(squares / regression.rest_freedom, 1.0)
    factor = torch.linalg.cholesky(curvature / dispersion + precision + torch.eye(len(point)))
    total = towards / dispersion + pull - point
    mean = torch.cholesky_solve(total[:, None], factor)[:, 0]
    root = torch.linalg.solve_triangular(factor.T, torch.eye(len(point)).to(factor), upper=True)
    return Belief(mean, root), dispersion


class Whitened:
    """The regression with white noise of `dispersion` and all Gaussian errors folded into one metric.

    Args:
        known: (D, K) amounts that are given.
        errors: (n, any) other than the scanner's.
    """

    def __init__(self, regression: Regression, belief: Belief, known: Tensor, errors: Tensor) -> None:
        self._belief, self._design = belief, regression.design
        self._values = (
            regression.values - regression.scanner @ belief.mean - (regression.design * known).sum((1, 2))
        )
        self._modes, self._sizes, self._back = torch.linalg.svd(
            torch.cat([regression.scanner @ belief.root, errors], 1), full_matrices=False
        )

    def system(self, dispersion: float) -> tuple[Tensor, Tensor]:
        """The (n,) values and the (n, D, K) design."""
        return self._whiten(self._values[:, None], dispersion)[:, 0], self._whiten(
            self._design.flatten(1), dispersion
        ).view(self._design.shape)

    def dispersion(self, amounts: Tensor, before: float) -> float:
        """MacKay's estimate of the white noise, given the (D, K) amounts; never below the noise model's."""
        left = self._values - (self._design * amounts).sum((1, 2))
        for _ in range(3):
            taken = self._sizes.square() / (before + self._sizes.square())
            squares = float((left - self._modes @ (taken * (self._modes.T @ left))).square().sum())
            # The errors already include a leak along each amount, so the amounts take no more freedom.
            before = max((squares + _PRIOR_FREEDOM) / (len(left) - float(taken.sum()) + _PRIOR_FREEDOM), 1.0)
        return before

    def scanner_step(self, amounts: Tensor, scales: Tensor, dispersion: float) -> Belief:
        """Given which of the (D, K) amounts are present; `scales` are their prior deviations."""
        count, left = len(self._belief.mean), self._values - (self._design * amounts).sum((1, 2))
        gains = self._sizes / (dispersion + self._sizes.square())
        mean = self._back.T[:count] @ (gains * (self._modes.T @ left))
        errors = self._modes * self._sizes @ self._back
        columns = torch.cat([errors, (self._design * scales)[:, amounts > 0]], 1) / dispersion**0.5
        triangle = torch.linalg.qr(torch.cat([columns, torch.eye(columns.shape[1])]).flip(1), mode="r").R
        # With the scanner's columns last, their block of the triangle is the root of their own precision.
        own = triangle[len(triangle) - count :, len(triangle) - count :]
        root = torch.linalg.solve_triangular(own, torch.eye(count).to(own), upper=True).flip(0)
        return Belief(self._belief.mean + self._belief.root @ mean, self._belief.root @ root)

    def _whiten(self, columns: Tensor, dispersion: float) -> Tensor:
        taken = 1 - (dispersion / (dispersion + self._sizes.square())).sqrt()
        whitened: Tensor = (
            columns - self._modes @ (taken[:, None] * (self._modes.T @ columns))
        ) / dispersion**0.5
        return whitened

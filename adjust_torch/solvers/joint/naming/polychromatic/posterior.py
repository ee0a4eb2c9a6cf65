"""One linear regression solved: the scanner's errors integrated out for naming, and then estimated."""

from dataclasses import dataclass

import torch
from torch import Tensor

from adjust_torch.solvers.joint.naming.polychromatic.linearised import Regression

# An estimate of the noise starts from this many measurements that agree with the noise model.
_PRIOR_FREEDOM = 4.0
# Artefacts are looked for once the variance is this many times the noise model's.
_SUSPECT = 3.0
# A larger share of a part's attenuation is no artefact, but the part itself.
_MOST_ARTEFACTS = 0.05
_NOISE_STEPS = 6


@dataclass(frozen=True)
class Straying:
    """How far the parts' spectra stray from any model.

    Attributes:
        dispersion: the variance of the noise over the noise model's.
        artefacts: the variance of a part's attenuation in one channel, relative to its size. Unlike noise, it
            is as large in a wide part as in a narrow one.
        inflation: the geometric mean of the variance that both give.
    """

    dispersion: float = 1.0
    artefacts: float = 0.0
    inflation: float = 1.0


@dataclass(frozen=True)
class Belief:
    """A Gaussian step of the scanner's parameters: (Q,) `mean` plus (Q, Q) `root` times standard normals."""

    mean: Tensor
    root: Tensor


@dataclass(frozen=True)
class Quadratic:
    """A cost of a (Q,) step: `squares` - 2 `pull` . step + step . `precision` step."""

    precision: Tensor
    pull: Tensor
    squares: float


@dataclass(frozen=True)
class Rest:
    """What the prior, the flat field and the rays outside the parts' span say of the scanner.

    Attributes:
        dispersion: by how much those rays' variance is taken to exceed the noise.
        cost: twice their negative log evidence.
    """

    belief: Belief
    dispersion: float
    cost: float


def from_the_rest(
    regression: Regression, point: Tensor, inflation: float, flat: Quadratic, is_fixed: bool = False
) -> Rest:
    """The prior is standard normal, and the parameters stand at (Q,) `point`.

    Errors that give the parts this `inflation` are smooth, and mislead here as much. Unless it `is_fixed`,
    the rays' own misfit may raise it.
    """
    gram, dispersion = regression.rest_gram, 1.0
    curvature, towards, squares = gram[:-1, :-1], gram[:-1, -1], float(gram[-1, -1])
    if regression.rest_freedom <= 2 * len(point):
        curvature, towards, squares = 0 * curvature, 0 * towards, 0.0
    else:
        dispersion = inflation if is_fixed else max(squares / regression.rest_freedom, inflation)
    factor = torch.linalg.cholesky(curvature / dispersion + flat.precision + torch.eye(len(point)))
    total = towards / dispersion + flat.pull - point
    mean = torch.cholesky_solve(total[:, None], factor)[:, 0]
    root = torch.linalg.solve_triangular(factor.T, torch.eye(len(point)).to(factor), upper=True)
    cost = float(point @ point - total @ mean + 2 * factor.diagonal().log().sum())
    return Rest(Belief(mean, root), dispersion, cost + squares / dispersion + flat.squares)


class Whitened:
    """The regression with its noise, its artefacts and all Gaussian errors folded into one metric.

    Args:
        known: (D, K) amounts that are given.
        errors: (n, any) other than the scanner's.
        sizes: (C, n / C, K) the values of each part alone, in each channel.
        tilts: (n, K) further errors of each part, for artefacts of 1.
        least_artefacts: that are assumed however well the parts are fitted.
    """

    def __init__(
        self,
        regression: Regression,
        belief: Belief,
        known: Tensor,
        errors: Tensor,
        sizes: Tensor,
        tilts: Tensor,
        least_artefacts: float,
    ) -> None:
        # In these axes the artefacts are independent, as the noise is in any.
        strengths, axes = torch.linalg.eigh(sizes @ sizes.mT)

        def turned(values: Tensor) -> Tensor:
            return (axes.mT @ values.reshape(*axes.shape[:2], -1)).reshape(values.shape)

        self._belief, self._design, self._strengths = (
            belief,
            turned(regression.design),
            strengths.flatten().relu(),
        )
        self._values = turned(regression.values - regression.scanner @ belief.mean) - self._of(known)
        self._errors = turned(torch.cat([regression.scanner @ belief.root, errors], 1))
        self._tilts, self._least_artefacts = turned(tilts), least_artefacts

    def system(self, misfit: Straying) -> tuple[Tensor, Tensor]:
        """The (n,) values and the (n, D, K) design."""
        scale, errors = self._scaled(misfit)
        modes, sizes, _ = torch.linalg.svd(errors, full_matrices=False)
        columns = torch.cat([self._values[:, None], self._design.flatten(1)], 1) * scale[:, None]
        columns = columns - modes @ ((1 - (1 + sizes.square()).rsqrt())[:, None] * (modes.T @ columns))
        return columns[:, 0], columns[:, 1:].reshape(self._design.shape)

    def volume(self, misfit: Straying) -> float:
        """The log determinant of the covariance, which a cost in the whitened system leaves out."""
        scale, errors = self._scaled(misfit)
        return 2 * float(_root_of_precision(errors).diagonal().log().sum() - scale.log().sum())

    def misfit(self, amounts: Tensor, before: Straying) -> Straying:
        """MacKay's estimate, given the (D, K) amounts; never below the noise model's."""
        left, misfit = self._values - self._of(amounts), before
        for _ in range(_NOISE_STEPS):
            scale, errors = self._scaled(misfit)
            # The errors already include a leak along each amount, so the amounts take no more freedom.
            spanned = torch.linalg.solve_triangular(_root_of_precision(errors), errors.T, upper=False)
            squares = (left * scale - (spanned @ (left * scale)) @ spanned).square()
            freedom, of_noise = (
                (1 - spanned.square().sum(0)).relu(),
                (misfit.dispersion * scale.square()).clamp_max(1),
            )
            dispersion = max(
                float(
                    (misfit.dispersion * squares @ of_noise + _PRIOR_FREEDOM)
                    / (freedom @ of_noise + _PRIOR_FREEDOM)
                ),
                1.0,
            )
            if misfit.artefacts:
                # As if one more measurement had shown none, which keeps the estimate finite with few parts.
                artefacts = misfit.artefacts * float(
                    squares @ (1 - of_noise) / (freedom @ (1 - of_noise) + 1)
                )
            else:
                artefacts = dispersion / float(self._strengths.mean().clamp_min(1e-30))
            artefacts = min(max(artefacts, self._least_artefacts), _MOST_ARTEFACTS**2)
            inflation = float((dispersion + artefacts * self._strengths).log().mean().exp())
            was, misfit = misfit, Straying(dispersion, artefacts, inflation)
            if inflation < _SUSPECT:
                misfit = Straying(dispersion, 0.0, dispersion)
            if abs(misfit.inflation / was.inflation - 1) < 0.05:
                break
        return misfit

    def scanner_step(self, amounts: Tensor, scales: Tensor, misfit: Straying) -> Belief:
        """Given which of the (D, K) amounts are present; `scales` are their prior deviations."""
        count, (scale, errors) = len(self._belief.mean), self._scaled(misfit)
        pull = errors.T @ (scale * (self._values - self._of(amounts)))
        mean = torch.cholesky_solve(pull[:, None], _root_of_precision(errors))[:count, 0]
        columns = torch.cat([errors, (self._design * scales)[:, amounts > 0] * scale[:, None]], 1)
        # With the scanner's columns last, their block of the triangle is the root of their own precision.
        triangle = _root_of_precision(columns.flip(1)).T
        own = triangle[len(triangle) - count :, len(triangle) - count :]
        root = torch.linalg.solve_triangular(own, torch.eye(count).to(own), upper=True).flip(0)
        return Belief(self._belief.mean + self._belief.root @ mean, self._belief.root @ root)

    def _of(self, amounts: Tensor) -> Tensor:
        return (self._design * amounts).sum((1, 2))

    def _scaled(self, misfit: Straying) -> tuple[Tensor, Tensor]:
        """(n,) one over each value's own deviation, and the shared errors in those units."""
        scale = (misfit.dispersion + misfit.artefacts * self._strengths).rsqrt()
        return scale, torch.cat([self._errors, self._tilts * misfit.artefacts**0.5], 1) * scale[:, None]


def _root_of_precision(columns: Tensor) -> Tensor:
    """Lower triangular, of standard normal numbers that are seen through these columns in white noise."""
    gram = columns.T @ columns
    # Rounding must not make the matrix indefinite where the data have almost no noise.
    root: Tensor = torch.linalg.cholesky(gram + (1 + 1e-13 * gram.diagonal()).diag())
    return root

"""How far a window's mean may lie from a mixture of the true entries: by noise, streaks and model error."""

import math
from functools import cache

import torch
from torch import Tensor

from adjust_torch.solvers.joint.naming.spectra import WindowSpectra
from adjust_torch.solvers.joint.naming.windows import Windows

# The model's error stays correlated over this share of the channels, but for a small independent part.
_CORRELATION, _INDEPENDENT = 0.2, 0.05
# Even an empty window has the errors of this share of the object's usual attenuation.
_LEAST_SIZE = 0.3
# The model's error, as a share of the attenuation, is a power of two times the first and at most the second.
LEAST_ERROR, _MOST_ERROR = 4e-4, 0.3
# Student's degrees of freedom, for sizing that error.
_FREEDOM = 8
# Windows of like content are no independent draws. At least this share of their evidence counts as the same,
# or parameters that they all depend on would move far, just to let each hold one entry less.
_LEAST_SHARED = 0.1
# The entries' errors depend on the path and on the organ, so this share of them differs between windows.
_UNSHARED = 0.3
# Across a grain or a pin of a few pixels, the slopes between pixels show this little of the real ones'
# effect.
_APERTURE = 3.0
# The model's error in metal, which lies beyond any calibration for a soft object.
_IN_METAL = 0.025


class WindowErrors:
    """Attributes:

    units: (K, D) the amount of each entry that attenuates as much as each window does.
    density: (K,) each window's attenuation over the object's usual one.
    alike: (K,) how many windows have about the content of each, and so share its error.
    directions: (rank, C) spectra that span what stands out from the noise, in multiples of `1 / whitening`.
    """

    def __init__(self, spectra: WindowSpectra, windows: Windows) -> None:
        self.spectra, self.is_metal, values = spectra, windows.is_metal, spectra.values
        count, channels = values.shape
        # Sizes that followed the noise would make a large error of the model seem to explain it.
        self.density = values.sum(1) / windows.usual.sum()
        detail = values - self.density.outer(windows.usual)
        denoised = values - detail * (9 * spectra.variances / detail.square().clamp_min(1e-300)).clamp_max(1)
        sizes = torch.hypot(denoised, _LEAST_SIZE * windows.usual).clamp_min(1e-30)
        variances = spectra.variances + (1e-6 * sizes).square()
        place = torch.linspace(0, 1, channels, dtype=torch.float64)
        shape = (-(place[:, None] - place).abs() / _CORRELATION).exp() + _INDEPENDENT * torch.eye(channels)
        self._shared = sizes[:, :, None] * sizes[:, None] * shape
        # A readout that takes something away where other windows lie shows their spectra as streaks.
        taken = windows.overlaps.clamp_max(0)
        sees = windows.is_metal[:, None] | ~windows.is_metal
        leaks = (2 * taken.square() + windows.leak**2 / count * sees) @ (
            values[:, :, None] * values[:, None]
        ).flatten(1)
        streaks = torch.stack(
            [taken @ values, windows.sorted_noise.expand(count, -1), _APERTURE * spectra.aperture], 1
        )
        by_entry = spectra.slopes[..., spectra.slopes.shape[-1] - spectra.errors :]
        streaks = torch.cat([streaks, _UNSHARED * by_entry.mT], 1)
        self._own = leaks.view_as(self._shared) + streaks.mT @ streaks + torch.diag_embed(variances)
        self._own += spectra.biases[:, :, None] * spectra.biases[:, None] * shape
        self._own += _IN_METAL**2 * windows.is_metal[:, None, None] * self._shared
        self.root = cache(self._root)

        self.whitening = variances.median(0).values.rsqrt()
        self.units = (sizes * self.whitening).norm(dim=1)[:, None] / (spectra.table * self.whitening).norm(
            dim=1
        )
        whitened = values * self.whitening / (variances * self.whitening**2).mean(1, keepdim=True).sqrt()
        by_window, strengths, by_channel = torch.linalg.svd(whitened, full_matrices=False)
        rank = max(int((strengths > max(1.4 * (count**0.5 + channels**0.5), 1e-5 * strengths[0])).sum()), 1)
        self.alike = 1 / by_window[:, :rank].square().sum(1).clamp_min(1 / count)
        self.directions, self.strengths = by_channel[:rank], strengths[:rank]

    def weights(self, error: float) -> Tensor:
        """(K,) Where the model's error outweighs their noise, windows of like content count once together."""
        share = 1 - ((self.volume(0.0) - self.volume(error)) / self._own.shape[1]).exp()
        return 1 / (
            1 + (self.alike - 1) * share.clamp_min(_LEAST_SHARED * bool(self.spectra.slopes.shape[-1]))
        )

    def volume(self, error: float) -> Tensor:
        """(K,) the log determinant of each window's covariance."""
        volume: Tensor = 2 * self.root(error).diagonal(dim1=1, dim2=2).log().sum(1)
        return volume

    def likeliest(self, entries: list[int], is_present: Tensor, point: Tensor, start: float) -> float:
        """The size of the model's error, if each window holds the (K, M) entries that are present."""
        spectra, count = self.spectra, len(is_present)
        left = (spectra.values - spectra.slopes @ (point - spectra.point))[:count, :, None]
        columns = torch.cat(
            [spectra.table[entries].T * (self.units[:count, entries] * is_present)[:, None], left], -1
        )
        freedom = (columns.shape[1] - is_present.sum(1)).relu()

        @cache
        def cost(power: int) -> float:
            error = LEAST_ERROR * 2.0**power
            whitened = torch.linalg.solve_triangular(self.root(error)[:count], columns, upper=False)
            root = torch.linalg.cholesky(whitened.mT @ whitened + torch.eye(len(entries) + 1))
            *own, squares = root.diagonal(dim1=1, dim2=2).square().unbind(1)
            # Heavy tails, so that a material which is still missing in a few windows does not pass for an
            # error.
            misfit = (_FREEDOM + freedom) * ((squares - 1) / _FREEDOM).log1p()
            return float((misfit + sum(part.log() for part in own) + self.volume(error)[:count]).sum())

        power = round(math.log2(start / LEAST_ERROR))
        for step in (-1, 1):
            while (
                0 <= power + step < math.log2(_MOST_ERROR / LEAST_ERROR)
                and cost(power + step) < cost(power) - 2 * step
            ):
                power += step
        return LEAST_ERROR * 2.0**power

    def _root(self, error: float) -> Tensor:
        root: Tensor = torch.linalg.cholesky(self._own + error**2 * self._shared)
        return root

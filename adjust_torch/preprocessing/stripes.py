"""Pixels whose gain has drifted since the flat field: stripes in a sinogram, and rings in the maps.

Only what is round about the axis also stays in one column. It shows on both sides of the axis and in all
channels, and it never shows in air. Axes are (channels, rows, views, detectors); bad values are NaN.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.faults import FEWEST_VIEWS, filled, ignoring_nan, local_median

Floats = NDArray[np.float32]
# A single stripe exceeds this log attenuation, and this many times the usual roughness beside it.
_FAINTEST_STRIPE, _ABOVE_ROUGHNESS = 0.01, 4.0
# A detail of the object that is this many columns from the axis stays in its column for most of a scan.
_NEAR_AXIS = 3.5
# An edge is where the mean over the views bends this many times more than usual.
_EDGE_BEND = 6
# A gain follows a polynomial of this degree through the scan. The object has at most so many spectra.
_DEGREE, _SPECTRA = 2, 8
_FAINTEST_DRIFT = 0.0005
_FEWEST_AIR_PIXELS, _MOST_EXAMPLES = 6, 512


def single_stripes(values: Floats, centre: float | None) -> Floats:
    """(C, rows, 1, detectors) what each pixel that stands out of its row adds to its views; 0 for the rest.

    Args:
        values: views that are spread over at least half a turn.
        centre: the column of the rotation axis; None to spare nothing that is round about it.
    """
    with ignoring_nan():
        quarters = np.concatenate([_profile(part) for part in np.array_split(values, 4, 2)], 2)
    heights, nearby, is_round = _stripe_heights(quarters, centre)
    if (count := len(values)) > 1:
        beside = np.pad(nearby, [(1, 1), (0, 0), (0, 0), (0, 0)], "reflect")
        is_round &= np.maximum(beside[:-2], beside[2:]) > nearby / 10
    heights[is_round] = 0
    if count < 3:
        return heights
    # The object's own detail mostly cancels between channels. A stripe stays, against both neighbours.
    levels, found = np.abs(quarters).mean((2, 3), keepdims=True) + 1e-9, []
    for others in ([2, *range(count - 1)], [*range(1, count), count - 3]):
        excess, _, is_round = _stripe_heights(quarters - levels / levels[others] * quarters[others], centre)
        found.append(excess * ~is_round)
    return np.where((heights == 0) & (found[0] * found[1] > 0), sum(found) / 2, heights)


@dataclass(frozen=True)
class Drift:
    """The statistics of a drift that all pixels have, each its own.

    Attributes:
        scales: (C, 1, 1) its size in each channel.
        spectra: (C, K) orthonormal directions in which the scan varies most, after division by `scales`.
        sizes: (K + C, degrees) of the drift's terms in each part of `_split`.
        is_strong: it exceeds the noise of a view, and so outweighs what its removal costs the object.
    """

    scales: Floats
    spectra: Floats
    sizes: Floats
    is_strong: bool

    @classmethod
    def find(cls, values: Floats, flat_frames: float, is_certain: bool) -> "Drift | None":
        """None unless air has more stripes than noise and a flat field of so many frames explain.

        Args:
            values: views that are spread evenly over the scan.
            is_certain: take all the finest detail of the mean view for drift, also behind the object.
        """
        if values.shape[2] < FEWEST_VIEWS or values.shape[3] < 8:
            return None
        # Second differences along the detector are free of the beam's own changes.
        fine = np.diff(values, 2, axis=3).swapaxes(1, 2) / np.float32(np.sqrt(6))
        is_used = (np.isfinite(fine).mean(1) > 0.5).all(0) & (is_certain or _is_air(values)[:, 1:-1])
        fine = fine[:, :, is_used]
        fine = fine[..., :: max(fine.shape[2] // _MOST_EXAMPLES, 1)]
        if (pixels := fine.shape[2]) < _FEWEST_AIR_PIXELS:
            return None
        examples = _terms(fine[:, None])[:, 0]
        sizes = _spread(np.linalg.norm(examples, axis=1))
        steps = np.nan_to_num(np.diff(fine, axis=1)) / np.sqrt(2)
        # A faint part of the object can pass for air. It crosses a pixel in few views, which the rms shows.
        noise = np.maximum(_spread(steps.reshape(len(fine), -1)), _spread(steps.std(1)))

        def exceeds(variance: float, least: float) -> bool:
            """All channels together, or any one, beyond what so few pixels give by chance."""
            ratios = sizes / np.maximum(noise * np.sqrt(variance), least)
            return bool(
                np.median(ratios) > 1.1 + 3 / np.sqrt(pixels * len(fine))
                or ratios.max() > 1.2 + 10 / np.sqrt(pixels)
            )

        chance = (_DEGREE + 1) / fine.shape[1] + 1 / flat_frames
        if not (is_certain or exceeds(chance, _FAINTEST_DRIFT)):
            return None
        scales = np.maximum(sizes, 0.1 * sizes.max() + 1e-9).astype(np.float32)[:, None, None]
        rays = np.nan_to_num(values.reshape(len(values), -1)[:, :: max(values[0].size // 4096, 1) | 1])
        spectra = np.linalg.svd(rays / scales[:, 0], full_matrices=False)[0][:, :_SPECTRA]
        parts = _spread(_split(examples / scales, spectra))
        leading = parts[: spectra.shape[1]]
        # Behind the object, the quietest spectrum is the one that holds least of it.
        parts = (
            np.broadcast_to(leading.min(0), parts.shape)
            if is_certain
            else np.maximum(parts, np.median(leading, 0))
        )
        return cls(scales, spectra, parts, exceeds(chance + 1, 2 * _FAINTEST_DRIFT))

    def terms(self, values: Floats) -> Floats:
        """(C, rows, degrees, detectors) the drift in terms of `polynomials`, from views of the whole scan.

        The object's detail gathers in a few spectra, whereas drift spreads over all. In each spectrum and at
        each width, whatever is no larger than the drift alone would be is taken for drift. All channels are
        thus treated alike, and what an edge loses is a little of its own material.
        """
        with ignoring_nan():
            terms = _terms(values).swapaxes(0, 1)
        faint = _faint_detail(_split(terms / self.scales, self.spectra), self.sizes[..., None])
        leading, rest = np.split(faint, [self.spectra.shape[1]], -3)
        drift = (np.einsum("ck,rkdu->rcdu", self.spectra, leading) + rest) * self.scales
        return np.asarray(drift.swapaxes(0, 1), np.float32)


def _split(terms: Floats, spectra: Floats) -> Floats:
    """(..., C, degrees, n) as (..., K + C, degrees, n): the part in each spectrum, then what is left."""
    leading = np.einsum("ck,...cdu->...kdu", spectra, terms)
    return np.concatenate([leading, terms - np.einsum("ck,...kdu->...cdu", spectra, leading)], -3)


def _is_air(values: Floats) -> NDArray[np.bool_]:
    """(rows, detectors) from each end of a row up to two columns before the shadow."""
    from scipy.ndimage import maximum_filter1d

    # A drift does not last over several columns, and a shadow does.
    shadow = local_median(np.nan_to_num(np.nanquantile(np.nanmean(values, 0), 0.99, axis=1)), 5)
    lowest, highest = shadow.min(), shadow.max()
    is_clear = maximum_filter1d(shadow, 5) < min(lowest, 0.1) + 0.1 * (highest - lowest)
    return np.asarray(
        np.minimum.accumulate(is_clear, 1) | np.minimum.accumulate(is_clear[:, ::-1], 1)[:, ::-1]
    )


def _spread(values: NDArray) -> NDArray:
    """The standard deviation along the last axis, whatever its largest fifth is."""
    return np.asarray(np.quantile(np.abs(values), 0.8, axis=-1) / 1.28)


def polynomials(views: int) -> Floats:
    """(views, degrees), orthogonal and with a mean square of 1."""
    basis, triangle = np.linalg.qr(np.vander(np.linspace(-1, 1, views), _DEGREE + 1, increasing=True))
    return np.asarray(basis * np.sign(np.diag(triangle)) * np.sqrt(views), np.float32)


def _profile(values: Floats) -> Floats:
    """(C, rows, 1, detectors) mean over the views, interpolated where a pixel has none."""
    mean = np.asarray(np.nanmean(values, 2, np.float64, keepdims=True), np.float32)
    return np.nan_to_num(filled(mean, np.isnan(mean)))


def _terms(values: Floats) -> Floats:
    """(C, rows, degrees, detectors) each pixel's coefficients in `polynomials`."""
    whole = np.where(np.isnan(values), _profile(values), values)
    return polynomials(values.shape[2]).T @ whole / np.float32(values.shape[2])


def _stripe_heights(quarters: Floats, centre: float | None) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """What stands out in the mean views of the scan's quarters.

    Returns (C, rows, 1, detectors) its height; the size of any lasting detail within a column; and whether
    the other side of the axis has the like, or cannot tell.
    """
    from scipy.ndimage import maximum_filter1d

    bends = np.diff(np.pad(quarters, [(0, 0)] * 3 + [(1, 1)], "reflect"), 2)
    heights = _narrow_detail(quarters)
    limit = np.maximum(_FAINTEST_STRIPE, _ABOVE_ROUGHNESS * local_median(np.abs(bends), 21))
    lasts = np.zeros_like(quarters[:, :, :1], bool)
    for sign in (1, -1):
        # A stripe has a foot on each side, and the foot of an edge is no stripe.
        left, right = (
            maximum_filter1d(sign * bends, 5, mode="constant", cval=np.inf, origin=k) for k in (2, -2)
        )
        stands_out = (sign * heights > limit) & (2 * np.minimum(left, right) > sign * heights)
        # A detail that turns with the object can rest in one column for two quarters, but not for three.
        lasts |= stands_out.sum(2, keepdims=True) >= 3
    height, columns = heights.mean(2, keepdims=True) * lasts, np.arange(quarters.shape[3])
    nearby = maximum_filter1d(np.sort(np.abs(heights), 2)[:, :, 1:2], 3)
    if centre is None:
        return height, nearby, np.zeros_like(lasts)
    opposite = np.rint(2 * centre - columns).astype(int)
    is_open = (opposite < 0) | (opposite > columns[-1]) | (np.abs(columns - centre) < _NEAR_AXIS)
    return height, nearby, is_open | (nearby[..., opposite.clip(0, columns[-1])] > np.abs(height) / 4)


def _narrow_detail(profiles: Floats) -> Floats:
    """What is up to four pixels wide.

    A median keeps edges, but on a slope it keeps stripes too. So away from edges the slope goes first.
    """
    from scipy.ndimage import gaussian_filter1d, maximum_filter1d

    median = local_median(profiles)
    slope = gaussian_filter1d(median, 2, mode="nearest")
    bend = maximum_filter1d(np.abs(gaussian_filter1d(median - slope, 2)), 7)
    is_edge = bend > _EDGE_BEND * np.median(bend, axis=-1, keepdims=True)
    return np.where(is_edge, profiles - median, profiles - slope - local_median(profiles - slope))


def _faint_detail(profiles: Floats, noise: NDArray) -> Floats:
    """The sum of the undecimated wavelet details that white `noise` can explain, up to a width of 32."""
    from scipy.ndimage import convolve1d

    faint, impulse = np.zeros_like(profiles), np.eye(129)[64]
    for level in range(5):
        kernel = np.zeros(2 ** (level + 1) + 1)
        kernel[:: 2**level] = 0.25, 0.5, 0.25
        smooth, blurred = (convolve1d(one, kernel, mode="reflect") for one in (profiles, impulse))
        detail, limit = profiles - smooth, 3 * noise * np.linalg.norm(impulse - blurred)
        faint += detail * np.minimum(1, (limit / np.maximum(np.abs(detail), 1e-12)).clip(max=1) ** 4)
        profiles, impulse = smooth, blurred
    return faint

"""Moving and blurring slices, so that every bin of a series ends equally sharp.

Interpolation blurs by an amount that depends on where it falls between two pixels, and any difference in
sharpness between bins shows as a false agent along edges. The cubic B-spline blurs alike wherever it falls.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from adjust_torch.preprocessing.images.missing import CEILING, PADDING, Values

Numbers = NDArray[np.float64]
# Of the cubic B-spline, in squared pixels.
SPLINE_VARIANCE = 1 / 3
# A sharp edge looks softer where it runs through pixels than between them. This variance halves that.
AGAINST_ALIASING = 0.25
# A value is missing if more than this share of it would come from missing ones.
_MOSTLY_KNOWN = 0.01


def moved(
    plane: Values, matrix: Numbers, offset: Numbers, shape: tuple[int, ...], blur: Numbers | None
) -> Values:
    """A slice of `shape`, whose pixel p is that at `matrix @ p + offset` of `plane`, or else padding.

    Args:
        blur: (2,) variance to add to the spline's, in squared pixels of `plane`; None takes the nearest.
    """
    is_upright = not (matrix[0, 1] or matrix[1, 0])

    def operation(values: Values) -> Values:
        for axis, variance in enumerate(() if blur is None else blur):
            values = ndimage.correlate1d(values, gaussian_taps(variance), axis, mode="nearest")
        if not is_upright:
            order = 0 if blur is None else 3
            return ndimage.affine_transform(
                values, matrix, offset, shape, None, order, "nearest", prefilter=False
            )
        for axis in (1, 0):
            places = matrix[axis, axis] * np.arange(shape[axis]) + offset[axis]
            taps = (
                spline_taps(places) if blur is not None else [(places.round().astype(int), np.ones(1, "f4"))]
            )
            values = sum(  # type: ignore[assignment]
                values.take(index, axis, mode="clip") * np.expand_dims(weight, 1 - axis)
                for index, weight in taps
            )
        return values

    result = filtered(plane, operation)
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    for (down, across), start, side in zip(
        matrix, offset - (np.array(plane.shape) - 1) / 2, plane.shape, strict=True
    ):
        # Up to half a pixel beyond the last one, and a little for the error of a measured shift.
        result[np.abs(down * rows + start + across * columns) > side / 2 + 0.05] = PADDING
    return result


def blended(planes: Values, weights: Numbers) -> Values:
    """The weighted sum of (n, rows, columns)."""
    used = np.flatnonzero(weights)
    if len(used) == 1:
        return planes[used[0]]
    return filtered(planes[used], lambda values: np.tensordot(weights[used].astype(np.float32), values, 1))


def filtered(values: Values, operation: Callable[[Values], Values]) -> Values:
    """Apply a weighted mean to marked values. The marks spread as far as it reaches."""
    if (is_known := np.isfinite(values)).all():
        return operation(values)
    result = operation(np.where(is_known, values, np.float32(0)))
    marked = {PADDING: values == PADDING, np.nan: np.isnan(values), CEILING: values == CEILING}
    shares = {mark: operation(where.astype(np.float32)) for mark, where in marked.items() if where.any()}
    result /= np.maximum(1 - sum(shares.values()), np.float32(0.5))
    for mark, share in shares.items():
        result[share > _MOSTLY_KNOWN] = mark
    return result


def with_tails(blurred: Callable[[float], Values], tails: float) -> Values:
    """A blur with the variance of `blurred(1)`, mixed from Gaussians of 0, 1 and 2 times that variance."""
    middle = blurred(1)
    if not tails:
        return middle
    widest = blurred(2)
    with np.errstate(invalid="ignore"):
        return np.where(
            np.isfinite(widest), middle + np.float32(tails) * (blurred(0) + widest - 2 * middle), widest
        )


def spline_taps(places: Numbers) -> list[tuple[NDArray[np.intp], Values]]:
    """The four pixels around each place, with their weights."""
    taps = []
    for step in range(-1, 3):
        index = np.floor(places).astype(np.intp) + step
        away = np.abs(places - index)
        taps.append((index, (((2 - away) ** 3 - 4 * (1 - away).clip(0) ** 3) / 6).astype(np.float32)))
    return taps


def gaussian_taps(variance: float) -> Numbers:
    """A narrow Gaussian cannot be sampled, so three taps have its variance instead."""
    if variance <= 1 / 3:
        return np.array([variance / 2, 1 - variance, variance / 2])
    reach = int(4 * variance**0.5 + 0.5)
    taps = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * variance))
    return taps / taps.sum()

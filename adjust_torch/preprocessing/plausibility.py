"""Whether the data is what it is said to be: a sinogram, with its views and channels in the stated order."""

from enum import Enum

import numpy as np
from numpy.typing import NDArray

from adjust_torch.preprocessing.observations import Observations

IMAGES_ADVICE = "If these are reconstructed images, set data.domain=images."
OUT_OF_ORDER = "The channels seem out of order"
# A line's sum varies by this share at least, before it is called uneven.
_UNEVEN = 0.15
# Views further apart than this need not resemble their neighbours.
_CLOSE_VIEWS = np.deg2rad(6.1)
_COMPARED_VIEWS = 64


class Look(Enum):
    """What a plane looks like, if its first axis is taken for the views."""

    SINOGRAM = "sinogram"
    TRANSPOSED = "transposed"
    IMAGE = "image"
    UNCLEAR = "unclear"


def look_of(plane: NDArray[np.floating]) -> Look:
    """Every view of an object holds about the same sum, and none is empty. `plane` rises with attenuation."""
    shadow = _shadow(plane)
    if shadow is None:
        return Look.UNCLEAR
    sums = [np.nanmean(shadow, axis) for axis in (1, 0)]
    sums = [line[np.isfinite(line)] for line in sums]
    down, across = (line.std() / line.mean() for line in sums)
    if across > max(3 * down, _UNEVEN):
        return Look.SINOGRAM
    first_or_last, sides = (max(line[0], line[-1]) / line.max() for line in sums)
    if down > max(3 * across, _UNEVEN) and first_or_last < 0.8:
        return Look.TRANSPOSED
    is_framed = max(first_or_last, sides) < 0.5
    return Look.IMAGE if is_framed and min(down, across) > _UNEVEN and down > across / 2 else Look.UNCLEAR


def check_empty_views(sinogram: NDArray[np.floating], observations: Observations) -> None:
    if (shadow := _shadow(sinogram)) is None:
        return
    sums = np.nanmean(shadow, 1)
    empty = np.flatnonzero(sums < 0.1 * np.nanmedian(sums))
    if empty.size:
        listed = ", ".join(map(str, empty[:4])) + ", ..." * (empty.size > 4)
        observations.warnings.append(
            f"{empty.size} of the views ({listed}) show no object. Are flat fields among the projections? "
            f"Give those as data.flat. {IMAGES_ADVICE}"
        )


def check_view_order(
    sinogram: NDArray[np.floating], angles: NDArray[np.float64], observations: Observations
) -> bool:
    """Whether views at neighbouring angles resemble each other, as far as that can be told."""
    order = np.argsort(angles % (2 * np.pi), kind="stable")
    columns = np.isfinite(sinogram).mean(0) > 0.9
    lines = sinogram[order][:, columns].astype(np.float64)
    kept = np.isfinite(lines).all(1)
    lines, steps = lines[kept], np.diff(angles[order][kept] % (2 * np.pi))
    if min(lines.shape) < 16 or np.median(steps) > _CLOSE_VIEWS:
        return True
    level, lines = np.mean(lines**2), lines - lines.mean(0)
    chosen = np.arange(0, len(lines) - 2, max(1, len(lines) // _COMPARED_VIEWS) | 1)
    squares = (lines**2).sum(1)
    distances = (squares[chosen, None] + squares - 2 * lines[chosen] @ lines.T) / lines.shape[1]
    to_next, to_second = (np.median(distances[np.arange(len(chosen)), chosen + lag]) for lag in (1, 2))
    usual = np.median(distances)
    # A view has two true neighbours, and itself.
    to_nearest = np.median(np.partition(distances, 2, axis=1)[:, 2])
    if usual < 1e-3 * level or to_next < max(0.4 * usual, 0.75 * to_second) or to_nearest > 0.3 * to_next:
        return True
    observations.warnings.append(
        "The views are not in the order of the angles: those at neighbouring angles do not resemble each "
        "other, though others do. Check the order of the files and of data.angles, and that no channels "
        "lie among the views (data.axes)."
    )
    return False


def check_channel_order(
    values: NDArray[np.floating],
    energies: NDArray[np.float64] | None,
    is_guessed: bool,
    observations: Observations,
) -> None:
    """Attenuation falls with energy, except at an absorption edge.

    Args:
        values: (C, ...) log attenuation.
        is_guessed: nothing but the names of files gave the order, so one step upwards is reason for doubt.
    """
    order = np.arange(len(values)) if energies is None else np.argsort(energies, kind="stable")
    order = order[np.isfinite(values).reshape(len(values), -1).any(1)[order]]
    rays = values.reshape(len(values), -1)[order]
    mean = np.nanmean(rays, 0)
    rays = rays[:, mean > 0.2 * np.nanquantile(mean, 0.9)]
    if len(order) < 3 - is_guessed or not rays.size:
        return
    means = np.nanmean(rays, 1)
    # An edge lifts the rays through its element; a wrong order lifts all.
    rises = ((np.diff(rays, axis=0) > 0).mean(1) > 0.8) & (means[1:] > 1.02 * means[:-1])
    is_reversed = np.mean(np.diff(means) > 0) > 0.7 and means[-1] > 1.1 * means[0]
    if is_reversed or (is_guessed and rises.any()):
        step = int(np.argmax(means[1:] / means[:-1]))
        observations.warnings.append(
            f"{OUT_OF_ORDER}: attenuation should fall with energy, but rises from channel "
            f"{order[step]} to channel {order[step + 1]} ({means[step]:.3g} to {means[step + 1]:.3g}). "
            "Unless an absorption edge lies between them, list the files from low to high energy, or "
            "correct data.energies."
        )


def check_thresholds(
    counts: NDArray[np.floating], air: NDArray[np.floating] | None, observations: Observations
) -> None:
    """Whether channels that are taken for bins count all photons above a threshold.

    Args:
        counts: (C, ...) of the object's rays and the air's.
        air: (C, views, P) log attenuation in air.
    """
    steps = np.diff(counts.reshape(len(counts), -1), axis=0)
    steps = steps[:, np.isfinite(steps).all(0)]
    if not steps.size or (steps > 0).mean(1).max() > 0.002 or not (steps < 0).any():
        return
    # A photon that two thresholds count gives both its noise: their covariance is the lower one's variance.
    shared = 0.0
    if air is not None and air.shape[2] > 1:
        noise = np.diff(air, axis=2)
        noise = (noise - np.nanmean(noise, 1, keepdims=True)).reshape(len(air), -1)
        shares = np.nanmean(noise[1:] * noise[:-1], 1) / np.nanmean(noise[:-1] ** 2, 1)
        shared = float(np.median(shares)) if noise.shape[1] >= 40 else 0.0
    if shared > 0.6:
        observations.warnings.append(
            "The channels look like cumulative thresholds: each counts more than the next, and shares its "
            "noise. They were read as separate bins; set data.cumulative=true."
        )
    else:
        observations.notes.append(
            "Each channel counts more than the next in every ray. If each counts all photons above its "
            "threshold, set data.cumulative=true."
        )


def _shadow(plane: NDArray[np.floating]) -> NDArray[np.floating] | None:
    """The plane above its background, or None if nothing stands out of the noise."""
    if min(plane.shape) < 8 or not np.isfinite(plane).any():
        return None
    noise = min(np.nanmedian(np.abs(np.diff(plane, axis=axis))) for axis in (0, 1))
    background, peak = np.nanquantile(plane, [0.03, 0.99])
    shadow = plane - background - 2 * noise
    return np.where(shadow < 2 * noise, 0, shadow) if peak - background > 10 * noise else None

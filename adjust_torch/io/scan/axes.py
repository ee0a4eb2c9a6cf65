"""Which axis is which. Where a file does not say and the lengths do not tell, the user is asked."""

from itertools import permutations

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import ALL, AXES, Array, Labelled, axis_names, load
from adjust_torch.io.recording import Recording
from adjust_torch.preprocessing.faults import ignoring_nan
from adjust_torch.preprocessing.plausibility import Look, look_of

_FEWEST_DETECTORS = 16
_LARGEST_IMAGE = 8192


def labelled_data(
    recording: Recording, given: str | list[str] | None, name: str, is_scan: bool = True
) -> tuple[Labelled, list[str]]:
    """The scan's array with named axes, and a note if their order was assumed.

    If it `is_scan`, and not some other exposures, one plane may be read to tell views from detectors.
    """
    shape = recording.data.shape
    axes = recording.axes if given is None else axis_names(given)
    if axes is not None:
        if recording.file_per_channel and len(axes) == len(shape) - 1:
            axes = ("channels", *axes)
        elif recording.file_per_channel and recording.file_axes == 2 and axes[:2] == ("views", "channels"):
            axes = ("channels", "views", *axes[2:])  # The names have told which files are channels.
        if len(axes) != len(shape) or len(set(axes)) != len(axes):
            raise InputError(
                f"{name} has shape {shape}, which the axes {':'.join(axes)} do not fit. Correct data.axes."
            )
        return Labelled(recording.data, axes), []
    if not 2 <= len(shape) <= len(AXES):
        raise InputError(f"{name} has shape {shape}, but a scan has 2 to 4 axes out of {', '.join(AXES)}.")

    lengths = _known_lengths(recording)
    orders = [
        order
        for order in permutations(AXES, len(shape))
        if {"views", "detectors"} <= set(order) and (order[0] == "channels" or not recording.file_per_channel)
    ]
    fitting = [order for order in orders if _fits(dict(zip(order, shape, strict=True)), lengths)]
    usual = recording.usual_axes
    if usual is not None and usual in fitting and _is_likely(dict(zip(usual, shape, strict=True))):
        fitting = [usual, *(order for order in fitting if order == swapped(usual))]
    if len(fitting) == 2 and fitting[1] == swapped(fitting[0]):
        look = _look(Labelled(recording.data, fitting[0])) if is_scan else Look.UNCLEAR
        if look is Look.TRANSPOSED or (look is Look.SINOGRAM and usual != fitting[0]):
            order = fitting[look is Look.TRANSPOSED]
            return Labelled(recording.data, order), [
                f"Took the axes {shape} for {':'.join(order)}, as then all views have the same sum "
                "(data.axes)."
            ]
        fitting = fitting[:1] if usual == fitting[0] else fitting
    if len({_without_single(order, shape) for order in fitting}) == 1:
        return Labelled(recording.data, fitting[0]), [
            f"Took the axes {shape} for {':'.join(fitting[0])} (data.axes)."
        ]
    if not fitting and lengths.get("views") == 1:
        raise InputError(
            f"{name} has shape {shape}, but a single number for its angles. Give the angle of each view, or "
            "data.angle_range=[0,180] in degrees."
        )
    if not fitting:
        known = " and ".join(
            f"{count} {'angles' if axis == 'views' else axis}" for axis, count in lengths.items()
        )
        raise InputError(
            f"{name} has shape {shape}, which does not fit {known or 'a scan'}. Check angles and energies."
        )
    # The example is only that, but most of a folder's files are most often its views, and detectors are many.
    longest = int(np.argmax(shape[: max(recording.file_axes, 1)]))
    example = max(
        fitting,
        key=lambda order: (
            recording.file_axes > 0 and order[longest] == "views",
            shape[order.index("detectors")],
            recording.file_axes > 0 and order[-2:] == ("rows", "detectors"),
        ),
    )
    raise InputError(
        f"Cannot tell the axes of {name}, of shape {shape}. Name them in order, out of {', '.join(AXES)}; "
        f"for instance data.axes={':'.join(example)}."
    )


def swapped(axes: tuple[str, ...]) -> tuple[str, ...]:
    """With views for detectors, and detectors for views."""
    return tuple({"views": "detectors", "detectors": "views"}.get(axis, axis) for axis in axes)


def holds_images(array: Array) -> bool:
    """Whether the last two axes are square and look like a reconstruction."""
    *leading, rows, columns = (1, 1, *array.shape)
    if rows != columns or not 8 <= rows <= _LARGEST_IMAGE:
        return False
    middle = tuple(slice(size // 2, size // 2 + 1) for size in leading[2:])
    with ignoring_nan():
        return look_of(array[(*middle, ALL, ALL)].reshape(rows, columns).astype(np.float32)) is Look.IMAGE


def labelled_like(array: Array | None, data: Labelled, role: str) -> Labelled | None:
    """A flat field, dark field or mask, with the axes of the data that its shape corresponds to."""
    if array is None:
        return None
    sizes = dict(zip(AXES, data.shape, strict=True))
    frame = tuple(axis for axis in data.axes if axis != "views")
    orders = [data.axes, frame, ("views", *frame), frame[:1] + ("views",) + frame[1:]]
    orders += [
        ("channels",),
        ("detectors",),
        ("channels", "rows"),
        ("rows", "channels"),
        ("rows", "detectors"),
        (),
    ]
    for order in (order for order in orders if len(order) == len(array.shape)):
        # Flat and dark fields are repeated any number of times.
        free = "views" if role in ("flat", "dark") else None
        if all(
            size in (1, sizes[axis]) or axis == free for axis, size in zip(order, array.shape, strict=True)
        ):
            return Labelled(array, order)
    # MATLAB has no vectors but matrices of one row or column.
    if (
        len(array.shape) == 2
        and 1 in array.shape
        and max(array.shape) in (sizes["channels"], sizes["detectors"])
    ):
        return labelled_like(load(array).ravel(), data, role)
    raise InputError(
        f"The {role} has shape {array.shape}, which does not fit data of shape {data.array.shape} "
        f"({':'.join(data.axes)}). Give it the axes {':'.join(frame)}, or one value per channel."
    )


def _is_likely(sizes: dict[str, int]) -> bool:
    """A few detectors beside more channels are rather a few channels that come last."""
    return sizes["detectors"] >= min(_FEWEST_DETECTORS, sizes.get("channels", 1))


def _look(data: Labelled) -> Look:
    channels, rows, views, detectors = data.shape
    if views * detectors > _LARGEST_IMAGE**2:
        return Look.UNCLEAR
    plane = data.read(*(slice(size // 2, size // 2 + 1) for size in (channels, rows)))[0, 0].astype(
        np.float32
    )
    with ignoring_nan():
        # Whichever the signal, two opposite borders are air, and the corners lie on both.
        corner = np.nanmedian(plane[[0, 0, -1, -1], [0, -1, 0, -1]])
        is_bright = corner > np.nanmean(plane)
        return look_of(np.where(plane > 0, -np.log(plane), np.nan) if is_bright else plane)


def _known_lengths(recording: Recording) -> dict[str, int]:
    lengths = {} if recording.angles is None else {"views": len(recording.angles)}
    if recording.energies is not None:
        lengths["channels"] = len(recording.energies)
    elif recording.bin_edges is not None:
        lengths["channels"] = len(recording.bin_edges) - 1
    return lengths


def _fits(sizes: dict[str, int], lengths: dict[str, int]) -> bool:
    is_scan = sizes["views"] > 1 and sizes["detectors"] > 1
    return is_scan and all(sizes.get(axis, 1) == length for axis, length in lengths.items())


def _without_single(order: tuple[str, ...], shape: tuple[int, ...]) -> tuple[str, ...]:
    """Orders that differ only in the names of axes of length 1 mean the same."""
    return tuple(axis for axis, size in zip(order, shape, strict=True) if size > 1)

"""Which axis is which. Where a file does not say and the lengths do not tell, the user is asked."""

from itertools import permutations

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import AXES, Array, Labelled, Stacked, axis_names
from adjust_torch.io.recording import Recording


def labelled_data(
    recording: Recording, given: str | list[str] | None, name: str
) -> tuple[Labelled, list[str]]:
    """The scan's array with named axes, and a note if their order was assumed."""
    shape = recording.data.shape
    axes = recording.axes if given is None else axis_names(given)
    if axes is not None:
        if recording.file_per_channel and len(axes) == len(shape) - 1:
            axes = ("channels", *axes)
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
    if recording.usual_axes in fitting:
        fitting = [recording.usual_axes]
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
    # The example is only that, but a folder's files are most often its views, and detectors are many.
    is_folder = isinstance(recording.data, Stacked)
    example = max(
        fitting, key=lambda order: (is_folder and order[0] == "views", shape[order.index("detectors")])
    )
    raise InputError(
        f"Cannot tell the axes of {name}, of shape {shape}. Name them in order, out of {', '.join(AXES)}; "
        f"for instance data.axes={':'.join(example)}."
    )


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
    raise InputError(
        f"The {role} has shape {array.shape}, which does not fit data of shape {data.array.shape} "
        f"({':'.join(data.axes)}). Give it the axes {':'.join(frame)}, or one value per channel."
    )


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

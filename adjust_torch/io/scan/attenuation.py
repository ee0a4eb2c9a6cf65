"""What a file's values mean: their kind, their flat and dark fields, and their channels."""

import numpy as np

from adjust_torch.errors import InputError
from adjust_torch.io.arrays import Labelled
from adjust_torch.io.recording import Recording
from adjust_torch.io.scan.axes import labelled_like
from adjust_torch.io.scan.channels import Channels, select_channels
from adjust_torch.io.scan.options import DataOptions
from adjust_torch.preprocessing.exposures import Exposures
from adjust_torch.preprocessing.signal import apparent_signal, middle_plane


def interpret(
    recording: Recording, data: Labelled, options: DataOptions, name: str
) -> tuple[Exposures, Channels, list[str]]:
    """What the values of `recording` mean, and notes on what was assumed. `data` is its labelled array."""
    flat, dark, mask, photons = (
        labelled_like(getattr(recording, role), data, role) for role in ("flat", "dark", "mask", "photons")
    )
    stated = options.signal or (recording.signal if options.flat is None else "counts")
    may_use_air = options.flux == "air" or (recording.is_flat_nominal and options.flux == "auto")
    if flat is None and may_use_air and (stated or apparent_signal(data)) == "counts":
        # Air will tell the open beam, so any level near it serves.
        stated, flat = "counts", Labelled(np.array([np.nanmedian(middle_plane(data).max(1))]), ("channels",))
    signal, notes = choose_signal(data, stated, flat is not None, name)
    if signal == "counts" and (recording.flat is None or recording.is_flat_nominal):
        notes.append(
            "The files give no open beam, so each channel's is taken from the air beside the object."
        )
    elif signal == "counts":
        repeats = [field.shape[2] if field else "no" for field in (flat, dark)]
        notes.append("Corrected the counts with {} flat and {} dark fields.".format(*repeats))
    if options.cumulative and (signal != "counts" or (flat and flat.shape[0] != data.shape[0])):
        raise InputError("data.cumulative needs counts, and a flat field for each threshold.")
    channels, channel_notes = select_channels(data.shape[0], recording, options)
    notes += channel_notes + ["Turned the cumulative thresholds into bins."] * options.cumulative
    times = recording.flat_times if signal == "counts" else None
    times = None if times is None else times.clip(-0.5, data.shape[2] - 0.5)
    if flat is None or times is None or len(times) != flat.shape[2] or np.ptp(times) == 0:
        times = None
    exposures = Exposures(
        data,
        flat,
        dark,
        mask,
        photons,
        signal,
        channels.kept,
        channels.rebin,
        options.cumulative,
        options.min_transmission,
        times,
    )
    return exposures, channels, notes


def choose_signal(data: Labelled, stated: str | None, has_flat: bool, name: str) -> tuple[str, list[str]]:
    """The kind of signal, and a note if it was assumed."""
    signal = stated or ("counts" if has_flat else apparent_signal(data))
    if signal is None:
        raise InputError(
            f"Cannot tell what {name} holds. Set data.signal to counts, transmission or attenuation."
        )
    if signal == "counts" and not has_flat:
        raise InputError(
            f"{name} {'holds' if stated else 'seems to hold'} counts, but no flat field. Give data.flat as a "
            "file or as open-beam counts, take it from the air beside the object with data.flux=air, or set "
            "data.signal to transmission or attenuation."
        )
    assumed = f"Assumed that the values are {signal}, from their level in air (data.signal)."
    return signal, [] if stated or has_flat else [assumed]

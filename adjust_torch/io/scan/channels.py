"""Which of a file's channels make up each channel of the scan, and their energies."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from adjust_torch.errors import InputError
from adjust_torch.io.recording import Recording
from adjust_torch.io.scan.options import DataOptions, index_range, numbers
from adjust_torch.physics.energies import checked_edges, checked_energies


@dataclass(frozen=True)
class Channels:
    """Attributes:
    in_file: the number of channels in the file.
    kept: those that are used; each `rebin` of them in a row make one channel of the scan.
    kept_energies: (len(kept),) keV, if known.
    kept_edges: (len(kept) + 1,) keV, if known.
    """

    in_file: int
    kept: range
    rebin: int
    kept_energies: NDArray[np.float64] | None
    kept_edges: NDArray[np.float64] | None

    def __len__(self) -> int:
        return len(self.kept) // self.rebin

    @property
    def energies(self) -> NDArray[np.float64] | None:
        """(C,) keV after rebinning."""
        return None if self.kept_energies is None else self.kept_energies.reshape(-1, self.rebin).mean(1)


def select_channels(count: int, recording: Recording, options: DataOptions) -> tuple[Channels, list[str]]:
    energies, edges = recording.energies, recording.bin_edges
    if options.energy_grid is not None:
        first, last = options.energy_grid
        energies = np.linspace(float(first), float(last), count)
    if edges is not None:
        if len(edges) != count + 1:
            raise InputError(
                f"{count} channels need {count + 1} bin edges, the highest energy included, not {len(edges)}."
            )
        edges = checked_edges(edges)
        energies = (edges[1:] + edges[:-1]) / 2
    if energies is not None:
        if len(energies) != count:
            raise InputError(
                f"The scan has {count} channels but {len(energies)} energies. Check data.energies and axes."
            )
        energies = checked_energies(energies)

    kept = index_range(options.channels, "data.channels", count)
    if options.energy_range is not None:
        if energies is None:
            raise InputError(
                "data.energy_range needs the scan's energies: set data.energies or data.energy_grid."
            )
        lowest, highest = numbers(options.energy_range, "data.energy_range")
        inside = [channel for channel in kept if lowest <= round(energies[channel], 6) <= highest]
        if not inside or len(inside) != inside[-1] - inside[0] + 1:
            raise InputError(
                f"data.energy_range={lowest:g} to {highest:g} keV must hold a run of the scan's channels, "
                f"which lie from {energies.min():.4g} to {energies.max():.4g} keV."
            )
        kept = range(inside[0], inside[-1] + 1)
    if options.rebin > len(kept):
        raise InputError(f"data.rebin={options.rebin} is more than the {len(kept)} channels.")
    kept = kept[: len(kept) - len(kept) % options.rebin]

    notes = []
    if len(kept) < count:
        notes.append(f"Kept channels {kept[0]} to {kept[-1]} of the file's {count}, counted from 0.")
    if options.rebin > 1:
        notes.append(f"Merged each {options.rebin} channels into one.")
    energies = None if energies is None else energies[kept.start : kept.stop]
    edges = None if edges is None else edges[kept.start : kept.stop + 1]
    return Channels(count, kept, options.rebin, energies, edges), notes

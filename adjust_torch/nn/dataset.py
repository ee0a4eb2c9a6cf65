"""Simulated scans of random objects, for training."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from adjust_torch.geometry import Geometry
from adjust_torch.phantoms import make_phantom
from adjust_torch.phantoms.phantom import check_count
from adjust_torch.physics import Dictionary
from adjust_torch.simulation import simulate


class Sample(NamedTuple):
    """One scan. A `DataLoader` gives the same fields with a batch axis in front.

    Attributes:
        sinograms: (C, *sinogram_shape) log attenuation.
        maps: (M, *shape) the share of each voxel that each material fills, in the dictionary's order.
        entries: (M,) the dictionary's row for each map.
    """

    sinograms: Tensor
    maps: Tensor
    entries: Tensor


class RandomObjects(Dataset[Sample]):
    """Objects made of `n_materials` of the dictionary's entries, each scanned when it is asked for.

    An item depends on `seed` and its index alone, so workers and epochs agree, and another seed gives
    other objects.

    Args:
        materials: the entries to draw from; None for all.
        oversampling: how many times finer than the grid the objects are drawn.
        noise: the arguments `noise`, `photons` and `gaussian_percent` of `simulate`.
    """

    def __init__(
        self,
        geometry: Geometry,
        dictionary: Dictionary,
        n_materials: int,
        length: int = 1000,
        *,
        materials: Sequence[str] | None = None,
        seed: int = 0,
        oversampling: int = 2,
        **noise: Any,
    ) -> None:
        check_count(length, "length", 1, 2**63 - 1)
        check_count(seed, "seed", 0, 2**64 - 1)
        self.geometry, self.dictionary, self.n_materials = geometry, dictionary, n_materials
        self.length, self.seed, self.oversampling, self._noise = length, seed, oversampling, noise
        names = dictionary.names if materials is None else dictionary.select(materials).names
        # The scan takes its spectra from the dictionary by name, so any substance can stand in for them.
        self._pool = {name: "H" for name in dictionary.names if name in names}
        check_count(n_materials, f"With {len(names)} materials, n_materials", 1, len(names))

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Sample:
        key = [self.seed, range(self.length)[index]]
        seed = int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0])
        phantom = make_phantom(
            "random",
            seed=seed,
            materials=self._pool,
            n_materials=self.n_materials,
            dimensions=self.geometry.ndim,
        )
        scan = simulate(
            phantom, self.geometry, self.dictionary, oversampling=self.oversampling, seed=seed, **self._noise
        )
        entries = torch.tensor([self.dictionary.index(name) for name in scan.materials])
        return Sample(scan.sinograms, phantom.area_fractions(self.geometry.shape, self.oversampling), entries)

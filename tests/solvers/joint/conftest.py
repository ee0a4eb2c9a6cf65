import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.phantoms import Phantom
from adjust_torch.phantoms.shapes import disc
from adjust_torch.physics.materials import material_list
from adjust_torch.simulation import simulate


@dataclass
class Scan:
    sinograms: torch.Tensor
    projector: adj.Projector
    dictionary: adj.Dictionary
    truth: dict

    def solve(self, n_materials=None, dictionary=None, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", adj.AdjustWarning)
            return adj.reconstruct(
                self.sinograms, self.projector, dictionary or self.dictionary, n_materials, **options
            )

    def name(self, n_materials=None, dictionary=None, **options):
        """Identification is over before the first step."""
        return self.solve(n_materials, dictionary, max_iterations=1, tv_weight=0.7, **options)

    def psnr(self, result):
        found = dict(zip(result.materials, result.maps, strict=True))
        return np.mean(
            [-10 * (found[name] - true).square().mean().log10() for name, true in self.truth.items()]
        )


@pytest.fixture(scope="session")
def scan():
    """Scans a phantom, or discs given as (x, y, radius, {material: fraction}), with counting noise.

    Unless a pixel size is given, the object is scaled to let e^-3 of the darkest ray through.
    """

    def make(phantom, dictionary, size=64, views=48, photons=1e4, pixel=None, seed=0):
        if not isinstance(phantom, Phantom):
            names = dict.fromkeys(name for *_, mixture in phantom for name in mixture)
            phantom = Phantom(
                material_list(list(names)), [(disc(*place), mixture) for *place, mixture in phantom]
            )
        angles = np.arange(views) * np.pi / views
        if pixel is None:
            pixel = 3 / float(
                simulate(phantom, adj.ParallelBeam((size, size), angles, size), dictionary).sinograms.max()
            )
        geometry = adj.ParallelBeam((size, size), angles, size, pixel_size=pixel, detector_spacing=pixel)
        made = simulate(
            phantom, geometry, dictionary, noise="poisson" if photons else "none", photons=photons, seed=seed
        )
        return Scan(
            made.sinograms,
            adj.Projector(geometry),
            dictionary,
            dict(zip(made.materials, made.truth, strict=True)),
        )

    return make


@pytest.fixture(scope="session")
def elements():
    return adj.Dictionary.from_materials("23..64", np.linspace(5, 35, 48))


@pytest.fixture(scope="session")
def three_discs():
    return [(-0.45, -0.3, 0.3, {"Cu": 1}), (0.45, -0.3, 0.3, {"Se": 1}), (0, 0.45, 0.3, {"Mo": 1})]

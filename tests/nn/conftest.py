import numpy as np
import pytest
from torch.utils.data import DataLoader

import adjust_torch as adj
from adjust_torch.nn import RandomObjects


@pytest.fixture(scope="session")
def dictionary():
    return adj.Dictionary.from_materials("As..Y", np.linspace(10, 20, 16))


@pytest.fixture(scope="session")
def projector():
    return adj.Projector(adj.ParallelBeam((24, 28), np.linspace(0, np.pi, 20, endpoint=False), 30))


@pytest.fixture(scope="session")
def batch(projector, dictionary):
    """Three objects, each of three of the seven entries, with 1% noise."""
    objects = RandomObjects(projector.geometry, dictionary, 3, 3, gaussian_percent=1)
    return next(iter(DataLoader(objects, 3)))

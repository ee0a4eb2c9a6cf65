import pytest
import torch

import adjust_torch as adj


@pytest.fixture
def result_of():
    """A result with one map for each entry of a dictionary."""

    def build(dictionary, maps, **fields):
        maps, pure = torch.as_tensor(maps), torch.eye(len(dictionary))
        return adj.Result(maps, dictionary.spectra, pure, dictionary.names, {}, "", dictionary, **fields)

    return build

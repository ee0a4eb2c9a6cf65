"""The manual's recipe for deepinv, which is not among the project's dependencies."""

import re

import pytest
import torch


def test_recipe(projector, batch, pytestconfig):
    pytest.importorskip("deepinv")
    page = (pytestconfig.rootpath / "docs" / "learned-pipelines.md").read_text("utf-8")
    names = {"W": projector, "truth": batch.maps}
    torch.manual_seed(0)
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], names)
    physics, solved = names["physics"], names["least_squares"]
    assert physics.adjointness_test(batch.maps.double()).abs() < 1e-8
    assert (solved - batch.maps).norm() < 0.25 * batch.maps.norm()
    matrix = projector(torch.eye(24 * 28).view(-1, 24, 28)).flatten(1)
    largest = torch.linalg.matrix_norm(matrix, 2) ** 2
    assert float(physics.compute_sqnorm(batch.maps, verbose=False)) == pytest.approx(float(largest), rel=0.01)

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm

import adjust_torch as adj
from adjust_torch.solvers.joint.naming.orthant import all_positive
from adjust_torch.suite.cases import SHORT
from adjust_torch.suite.jobs import Trial


def cut_off(means, covariance):
    found = all_positive(torch.tensor(means)[:, None], torch.tensor(covariance)[..., None])
    return [part[..., 0].numpy() for part in found]


@pytest.mark.parametrize("seed", range(6))
def test_the_chance_and_the_moments_are_near_those_of_draws(seed):
    rng = np.random.default_rng(seed)
    means, root = rng.normal(0.5, 0.7, 3), np.eye(3) + rng.normal(0, 0.4, (3, 3))
    draws = rng.multivariate_normal(means, root @ root.T, 400_000)
    kept = draws[(draws > 0).all(1)]
    chance, mean, covariance = cut_off(means, root @ root.T)
    assert np.exp(chance) == pytest.approx(len(kept) / len(draws), rel=0.1)
    assert mean == pytest.approx(kept.mean(0), abs=0.08)
    assert covariance == pytest.approx(np.cov(kept.T), abs=0.3)


def test_two_alike_entries_do_not_excuse_a_negative_sum():
    means, covariance = np.array([-0.3, -0.3]), np.array([[1, -0.97], [-0.97, 1]])
    exact = np.log(multivariate_normal(-means, covariance).cdf([0, 0]))
    one_by_one = norm.logcdf(means).sum()
    assert abs(cut_off(means, covariance)[0] - exact) < 0.6 * (one_by_one - exact)


@pytest.mark.parametrize("mean", [-1e4, -30.0, 0.0, 30.0, 1e4])
def test_one_amount_is_exact_far_into_either_tail(mean):
    chance, moved, variance = cut_off(np.array([mean]), np.eye(1))
    assert chance == pytest.approx(norm.logcdf(mean), rel=1e-6, abs=1e-9)
    assert moved >= 0 and 0 < variance <= 1


@pytest.mark.parametrize("seed", range(2))
def test_an_entry_whose_l_edges_lie_beside_others_k_edges_is_not_invented(seed):
    """Each edge rings a little below zero. Lanthanum, which looks like vanadium here, used to excuse that."""
    trial = Trial.of(SHORT, "shepp_logan/narrow/high", seed)
    scan = trial.inputs
    result = adj.reconstruct(scan.sinograms, scan.projector, scan.dictionary, photons=scan.photons)
    assert result.materials == list(trial.truth)

"""Short runs of the training examples."""

import pytest

from experiments import learn_dictionary, train_counting_prior, train_prior


def test_training_improves_held_out_maps():
    untrained, trained, _ = train_prior.compare(steps=15, held_out=2).values()
    assert trained[0] > untrained[0] + 0.2


def test_training_on_counting_scans_improves_new_rods():
    untrained, trained, _ = train_counting_prior.compare(steps=8, held_out=1).values()
    assert sum(trained[1:3]) < 0.95 * sum(untrained[1:3])


@pytest.mark.parametrize(("case", "factor"), [("gain", 2), ("entries", 1.15)])
def test_dictionary_error_falls(case, factor):
    before, after = learn_dictionary.errors(case, steps=30)
    assert after < before / factor

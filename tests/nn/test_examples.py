"""Short runs of the two training examples."""

import pytest

from experiments import learn_dictionary, train_prior


def test_training_improves_held_out_maps():
    untrained, trained, _ = train_prior.compare(steps=15, held_out=2).values()
    assert trained[0] > untrained[0] + 0.2


@pytest.mark.parametrize(("case", "factor"), [("gain", 2), ("entries", 1.15)])
def test_dictionary_error_falls(case, factor):
    before, after = learn_dictionary.errors(case, steps=30)
    assert after < before / factor

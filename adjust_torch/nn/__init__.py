"""ADJUST and its parts as torch modules, for use inside networks."""

from adjust_torch.nn.dataset import RandomObjects, Sample
from adjust_torch.nn.dictionary import LearnableDictionary, LearnableScanner
from adjust_torch.nn.forward import ForwardModel
from adjust_torch.nn.layer import ADJUSTLayer, Decomposition

__all__ = [
    "ADJUSTLayer",
    "Decomposition",
    "ForwardModel",
    "LearnableDictionary",
    "LearnableScanner",
    "RandomObjects",
    "Sample",
]

"""X-ray physics: materials, dictionaries of their spectra, sources, detectors and noise."""

from adjust_torch.physics.dictionary import Dictionary
from adjust_torch.physics.materials import Material, material, mixture
from adjust_torch.physics.noise import gaussian_noise, paper_noise, poisson_noise
from adjust_torch.physics.source import source_spectrum

__all__ = [
    "Dictionary",
    "Material",
    "gaussian_noise",
    "material",
    "mixture",
    "paper_noise",
    "poisson_noise",
    "source_spectrum",
]

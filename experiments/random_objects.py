"""Count and name the materials of random objects, from their noisy sinograms alone.

Run with `python -m experiments.random_objects`.
"""

import argparse
import warnings

import numpy as np

import adjust_torch as adj
from adjust_torch.phantoms import make_phantom
from adjust_torch.simulation import simulate

BINS, PHOTONS, SIZE, VIEWS = 48, 1e4, 128, 90
# Each object is scaled so that its darkest ray has this attenuation, and keeps about 500 photons.
DARKEST = 3.0


def trial(dictionary: adj.Dictionary, seed: int) -> tuple[list[str], adj.Result]:
    """The true materials of one object, and what the default solver makes of it."""
    phantom = make_phantom("random", seed=seed, materials=dictionary.names)
    angles = np.arange(VIEWS) * np.pi / VIEWS
    unscaled = simulate(phantom, adj.ParallelBeam((SIZE, SIZE), angles, SIZE), dictionary)
    pixel = DARKEST / float(unscaled.sinograms.max())
    geometry = adj.ParallelBeam((SIZE, SIZE), angles, SIZE, pixel_size=pixel, detector_spacing=pixel)
    scan = simulate(phantom, geometry, dictionary, noise="poisson", photons=PHOTONS, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", adj.AdjustWarning)
        return scan.materials, adj.reconstruct(scan.sinograms, adj.Projector(geometry), dictionary)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=7000)
    parser.add_argument("--elements", default="23..64")
    parser.add_argument("--kev", type=float, nargs=2, default=(5, 35))
    arguments = parser.parse_args()
    dictionary = adj.Dictionary.from_materials(arguments.elements, np.linspace(*arguments.kev, BINS))

    right = doubted = silent = 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.objects):
        true, result = trial(dictionary, seed)
        if set(true) == set(result.materials):
            right, doubted = right + 1, doubted + bool(result.warnings)
        else:
            silent += not result.warnings
            print(f"seed {seed}: {true} named {result.materials}.", *result.warnings, flush=True)
    print(f"{right} of {arguments.objects} right, of which {doubted} carry a warning.")
    print(f"Misses without a warning: {silent}.")


if __name__ == "__main__":
    main()

"""The micro-CT study on a simulated TESCAN folder: is every particle found in the right map?

    python -m experiments.micro_ct FOLDER

writes the folder and solves it as `+experiment=micro_ct data.path=FOLDER` does. The projections are exact
chords through discs, so they owe nothing to this package's projector or geometry.
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from numpy.typing import NDArray

from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load, solve
from adjust_torch.physics import Dictionary, source_spectrum
from adjust_torch.solvers import Result

SOURCE_ORIGIN, SOURCE_DETECTOR, DETECTOR_PIXEL = 57.999, 883.081, 0.8
DETECTORS, VIEWS, GRID = 257, 600, 255
CENTRE = 127.380  # In pixels from the detector's edge.
ENERGIES = np.linspace(20.35, 161.15, 128)
PIXEL = DETECTOR_PIXEL * SOURCE_ORIGIN / SOURCE_DETECTOR
METALS = ("Au", "Pb", "W")
_QUARTZ_RADIUS, _MEAN_COUNTS, _DARK_COUNTS, _FLAT_FRAMES = 5.8, 3000, 20, 5


class Particle(NamedTuple):
    """A disc; lengths in mm."""

    material: str
    x: float
    y: float
    radius: float


def scattered_particles(count: int, radii: tuple[float, float], seed: int = 0) -> list[Particle]:
    """Apart from each other and from the middle, where the experiment measures quartz."""
    random = np.random.default_rng(seed)
    particles: list[Particle] = []
    while len(particles) < count:
        x, y = random.uniform(-5, 5, 2)
        new = Particle(METALS[len(particles) % len(METALS)], x, y, random.uniform(*radii))
        is_apart = all(np.hypot(x - old.x, y - old.y) > 1.5 * (new.radius + old.radius) for old in particles)
        if is_apart and 1.2 < np.hypot(x, y) < 5:
            particles.append(new)
    return particles


def write_folder(folder: Path, particles: list[Particle], views: int = VIEWS, seed: int = 0) -> None:
    """Noisy 16-bit counts, with uneven gain, three dead columns, scattered dead pixels and a stuck one."""
    random = np.random.default_rng(seed)
    quartz = Dictionary.from_materials("SiO2@2.65", ENERGIES, attenuation="linear").spectra.numpy()[0]
    metals = 0.015 / PIXEL * Dictionary.from_materials(METALS, ENERGIES).spectra.numpy()
    lengths = np.zeros((len(METALS), views, DETECTORS))
    for particle in particles:
        lengths[METALS.index(particle.material)] += _chords(*particle[1:], views)
    quartz_lengths = _chords(0.1, -0.15, _QUARTZ_RADIUS, views) - lengths.sum(0)

    source = source_spectrum(ENERGIES, "W", 160, {"Al": 1.0}).numpy()
    gain = random.normal(1, 0.03, (len(ENERGIES), DETECTORS))
    gain[:, [40, 131, 200]] = 0
    gain[random.random(gain.shape) < 0.002] = 0
    open_beam = _MEAN_COUNTS * source[:, None] * gain

    def save(name: str, counts: NDArray) -> None:
        tifffile.imwrite(folder / name, (counts + _DARK_COUNTS).clip(0, 65535).astype(np.uint16))

    folder.mkdir(parents=True)
    save("di000000.tif", np.zeros_like(gain))
    save("io000000.tif", (random.poisson(_FLAT_FRAMES * open_beam) / _FLAT_FRAMES).round())
    for view in range(views):
        attenuation = metals.T @ lengths[:, view] + quartz[:, None] * quartz_lengths[view]
        counts = random.poisson(open_beam * np.exp(-attenuation))
        counts[:, 90] = 65535
        save(f"scan_{views - 1 - view:06d}.tif", counts)


def mean_fractions(result: Result, particles: list[Particle]) -> NDArray[np.float64]:
    """(particles, metals): each metal's map, averaged over each particle."""
    maps = result.maps.numpy()[[result.materials.index(metal) for metal in METALS]]
    axis = (np.arange(maps.shape[-1]) - (maps.shape[-1] - 1) / 2) * PIXEL * GRID / maps.shape[-1]
    insides = [np.hypot(axis - x, -axis[:, None] - y) <= radius for _, x, y, radius in particles]
    return np.array([maps[:, inside].mean(1) for inside in insides])


def _chords(x: float, y: float, radius: float, views: int) -> NDArray[np.float64]:
    """(views, detectors) path through a disc, averaged over three rays per pixel."""
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)[:, None]
    positions = ((np.arange(3 * DETECTORS) + 0.5) / 3 - CENTRE) * DETECTOR_PIXEL
    fan = np.arctan(positions / SOURCE_DETECTOR)
    distance = SOURCE_ORIGIN * np.sin(fan) - x * np.cos(angles - fan) - y * np.sin(angles - fan)
    return 2 * np.sqrt((radius**2 - distance**2).clip(0)).reshape(views, DETECTORS, 3).mean(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where to write the scan; it must not exist yet")
    folder = parser.parse_args().folder
    if folder.exists():
        parser.error(f"{folder} exists already.")
    particles = scattered_particles(45, radii=(1.5 * PIXEL, 5 * PIXEL))
    write_folder(folder, particles)
    config = compose_config("+experiment=micro_ct", "data.path=.")
    config["data"]["path"] = folder
    start = time.perf_counter()
    inputs = load(config)
    result = solve(config, inputs)
    print(*inputs.notes, *inputs.warnings, *result.warnings, sep="\n")
    print(f"Found {', '.join(result.materials)} in {time.perf_counter() - start:.0f} s.")
    fractions = mean_fractions(result, particles)
    is_own = np.array([[particle.material == metal for metal in METALS] for particle in particles])
    found = (fractions[is_own] > 0.5).sum()
    print(f"{found} of {len(particles)} particles fill more than half of their own map.")
    print(
        f"Lowest mean in the right map {fractions[is_own].min():.2f}, "
        f"highest in a wrong one {fractions[~is_own].max():.2f}."
    )


if __name__ == "__main__":
    main()

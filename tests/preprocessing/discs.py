"""Exact chords through balls and rods, along rays that are built here. Lengths are detector pixels."""

import numpy as np

# Attenuation per length in five channels. The agent has an edge between the second and the third.
TISSUE = np.array([0.022, 0.017, 0.014, 0.012, 0.011])
BONE = np.array([0.2, 0.12, 0.08, 0.055, 0.04])
AGENT = np.array([0.03, 0.02, 0.09, 0.06, 0.04])
BODY = [(2 + 1j, 36, TISSUE), (14 - 9j, 7, BONE), (-16 + 8j, 5, AGENT), (-3 - 20j, 3, BONE)]
TURN = np.arange(90) * np.pi / 45


def grains(seed, count=60):
    """Dense grains, vessels and pores, from one to three pixels across, in a thin tube around the axis."""
    random = np.random.default_rng(seed)
    places = random.uniform(0, 32, count) * np.exp(2j * np.pi * random.random(count))
    kinds = [4 * BONE, 5 * AGENT, -TISSUE]
    small = [(place, random.uniform(0.5, 1.5), kinds[k % 3]) for k, place in enumerate(places)]
    return [(0, 39, BONE), (0, 38, TISSUE - BONE), (0, 0.6, 4 * BONE), *small]


def attenuation(discs=BODY, angles=TURN, columns=96, axis=0.0, shift=0j, source=None):
    """(5, views, columns). The `axis` is seen so far from the middle, and all discs are moved by `shift`."""
    across = np.arange(columns)[:, None] - (columns - 1) / 2 + [-0.25, 0.25] - np.reshape(axis, (-1, 1, 1))
    turn = np.exp(1j * np.asarray(angles))[:, None, None]
    start = (across - 1j if source is None else -1j * source) * turn
    direction = across * turn - start
    distances = (((place + shift - start) * abs(direction) / direction).imag for place, *_ in discs)
    return sum(
        spectrum[:, None, None] * 2 * np.sqrt((radius**2 - distance**2).clip(0)).mean(-1)
        for distance, (_, radius, spectrum) in zip(distances, discs, strict=True)
    )


def save(path, counts, flat, angles=TURN, **more):
    axes = ":".join(["channels", "rows"][: counts.ndim - 2] + ["views", "detectors"])
    np.savez(path, counts=counts, flat=flat, angles=angles, **{"axes": axes} | more)
    return path


def said(lines, words):
    return any(words in line for line in lines)

import ast
import copy
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from adjust_torch import ConeBeam, Dictionary, FanBeam, ParallelBeam, Projector, Scanner, reconstruct
from adjust_torch.phantoms import make_phantom
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.solve import SolveInParts, Supervision
from adjust_torch.scaling.source import RayBlock, Source
from adjust_torch.simulation import simulate
from adjust_torch.solvers import solver_options

TURN = np.linspace(0, 2 * np.pi, 25, endpoint=False)
DISTANCES = {"source_origin": 60, "origin_detector": 0, "pixel_size": 0.01, "detector_spacing": 0.01}
GEOMETRIES = {
    "stack": ParallelBeam((40, 12, 12), TURN / 2, (40, 14), pixel_size=0.01, detector_spacing=0.01),
    "shifted stack": ParallelBeam(
        (32, 40, 12),
        TURN,
        (40, 30),
        pixel_size=0.01,
        detector_spacing=(0.008, 0.01),
        detector_offset=(0, 0.06),
    ),
    "mouse": ParallelBeam((28, 16, 16), TURN / 2, (28, 16), pixel_size=2, detector_spacing=2),
    "cone": ConeBeam((8, 12, 12), TURN, (10, 16), **DISTANCES | {"source_origin": 0.5}),
    "tall cone": ConeBeam((36, 12, 12), TURN, (48, 18), **DISTANCES | {"source_origin": 0.5}),
    "helix": ConeBeam(
        (36, 12, 12), np.linspace(0, 10 * np.pi, 120), (10, 18), **DISTANCES | {"source_origin": 0.5}
    ).helical(0.08),
    "fan": FanBeam((24, 24), TURN, 32, **DISTANCES | {"source_origin": 1}),
}


@dataclass
class Threads(Ranks):
    """Ranks that are threads of this process, which start far faster than torchrun's."""

    barrier: threading.Barrier = None
    table: dict = None

    def on_first(self, function):
        return copy.deepcopy(self._of_all(function() if self.rank == 0 else None)[0])

    def _reduced(self, values, operation):
        self.exchanged += values.nbytes
        combine = {"SUM": torch.sum, "MAX": torch.amax, "MIN": torch.amin}[operation]
        return combine(torch.stack(self._of_all(values)), 0).to(values)

    def _of_all(self, value):
        self.table[self.rank] = value
        self.barrier.wait()
        values = [self.table[rank] for rank in range(self.size)]
        self.barrier.wait()
        return values


class Case:
    """A tiny scan of V, Cr and Mn, which can be solved in one piece or in parts."""

    def __init__(self, name, folder, *, wide_bins=False, scanner=False, dead_pixels=False, **noise):
        self.geometry, self.folder, self.reads = GEOMETRIES[name], folder, []
        energies = np.linspace(5, 9, 20 if wide_bins else 10)
        self.dictionary = Dictionary.from_materials(["V", "Cr", "Mn", "Fe"], energies).scaled(
            [0.1] * len(energies)
        )
        if wide_bins:
            self.dictionary = self.dictionary.binned(torch.eye(10).repeat_interleave(2, 1) / 2)
        if scanner:  # Its pixels differ along the rows too, so a slab must use its own.
            slope = torch.linspace(0, 1, self.geometry.detector_shape[0])[:, None].expand(
                self.geometry.detector_shape
            )
            fine = np.linspace(5, 9, 20)
            own = Scanner.from_response(torch.eye(10).repeat_interleave(2, 1) + 0.1, fine, uncertainty=0)
            table = Dictionary.from_materials(["V", "Cr", "Mn", "Fe"], fine).scaled(0.05)
            self.dictionary = table.seen_by(own.with_pixels(filter=0.05 * slope))
        if name == "mouse":
            counting = Scanner.from_datasheet(np.linspace(20, 100, 11), 100, {"Al": 2}, uncertainty=0)
            self.dictionary = counting.dictionary(["water", "fat", "bone", "I", "Au"])
        noise = noise or {"noise": "paper", "photons": 1e5}
        scan = simulate(
            make_phantom("mouse" if name == "mouse" else "shepp_logan_3d"),
            self.geometry,
            self.dictionary,
            **noise,
        )
        self.sinograms, self.photons, self.mask = scan.sinograms, scan.photons, None
        if dead_pixels:  # In one corner, so that most parts have none.
            self.mask = torch.zeros_like(self.sinograms, dtype=torch.bool)
            self.mask[2:5, -12:-9, ..., 6] = True
            self.sinograms[self.mask] = 0

    def source(self, rank=0):
        def read(rows, views):
            self.reads.append((rank, rows, views))
            sinograms, mask = (
                None if values is None else values.view(10, -1, *values.shape[-2:])[:, rows, views].clone()
                for values in (self.sinograms, self.mask)
            )
            photons = self.photons
            if photons is not None:
                photons = photons.view(-1, 1, 1, 1) if photons.ndim == 1 else photons[:, rows]
            return RayBlock(sinograms, photons, mask if mask is not None and mask.any() else None)

        return Source(self.geometry, 10, read, block_values=self.sinograms.numel() // 5)

    def whole(self, n_materials=3, **options):
        known = {"photons": self.photons, "mask": self.mask}
        return reconstruct(
            self.sinograms, Projector(self.geometry), self.dictionary, n_materials, **known, **options
        )

    def in_parts(
        self, ranks=1, slab=40, supervision=None, n_materials=3, regions=None, solver="adjust", **options
    ):
        """The result and its misfit."""
        barrier, table = threading.Barrier(ranks), {}

        def work(rank):
            try:
                group = Threads(torch.device("cpu"), rank, ranks, 0, barrier, table)
                job = SolveInParts(
                    self.source(rank),
                    self.dictionary,
                    n_materials,
                    solver_options(solver, **options),
                    group,
                    self.folder,
                    regions=regions,
                )
                job.run(Supervision(lambda *_: slab, **supervision or {}))
            except BaseException:
                barrier.abort()
                raise
            return job.result()

        with ThreadPoolExecutor(ranks) as pool:
            futures = [pool.submit(work, rank) for rank in range(ranks)]
        # The error that broke the barrier says more than the barrier's own.
        futures.sort(key=lambda one: isinstance(one.exception(), threading.BrokenBarrierError))
        first, *_ = (one.result() for one in futures)
        return first


@pytest.fixture
def case(tmp_path):
    return lambda name, **options: Case(name, tmp_path / "parts", **options)


@pytest.fixture
def difference():
    return lambda maps, reference: float((maps - reference).norm() / reference.norm())


@pytest.fixture(autouse=True)
def one_parser_at_a_time(monkeypatch):
    """Ranks are threads here. NumPy parses file headers, and Python 3.11's parser is not thread safe."""
    parse, lock = ast.parse, threading.RLock()

    def locked(*arguments, **options):
        with lock:
            return parse(*arguments, **options)

    monkeypatch.setattr(ast, "parse", locked)

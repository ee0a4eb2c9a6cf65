"""The default solver in parts, from a scan on disk to maps on disk.

Whatever the solver takes from the data as a whole is settled once: the noise and the materials by a survey,
the amplitudes by the pass that makes the quick maps, and the number of iterations by the first slabs.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adjust_torch import __version__
from adjust_torch.errors import InputError
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.io.checkpoints import dictionary_inputs, fingerprint
from adjust_torch.io.limits import GB
from adjust_torch.measurements.expansion import Reduction
from adjust_torch.measurements.measurements import FEW_MASKED
from adjust_torch.physics import Dictionary
from adjust_torch.priors.user_prior import UserPrior
from adjust_torch.progress import tracked, watcher
from adjust_torch.projectors import Projector
from adjust_torch.scaling.assessment import Assessor
from adjust_torch.scaling.budget import Budget
from adjust_torch.scaling.parts import HALO, Part, divided, is_divisible, is_layered, share_of_views, slab
from adjust_torch.scaling.passes import Passes
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.rays import PartOfScan
from adjust_torch.scaling.source import Source
from adjust_torch.scaling.start import START, make_quick_maps
from adjust_torch.scaling.store import Store
from adjust_torch.scaling.supervision import Supervision
from adjust_torch.scaling.survey import Survey, survey
from adjust_torch.scaling.sweeps import STAGES, Sweeps, disk_bytes
from adjust_torch.scaling.views import AllViews, FitOfOwnViews
from adjust_torch.solvers import Result, State, Status
from adjust_torch.solvers.joint.maps.descent import Descent
from adjust_torch.solvers.joint.maps.fit import MapFit, middle_slices
from adjust_torch.solvers.joint.naming.materials import Materials
from adjust_torch.solvers.joint.stages import NEEDS_PHOTONS, NamingOptions, named_materials, result_of
from adjust_torch.solvers.methods.adjust import Options, descend
from adjust_torch.solvers.monitor import Monitor

_HISTORY = ("iteration", "residual", "change")
_STOPS = ("max_iterations", "converged", "callback")
_SPLITS = ("slices", "views", "passes")
# The projector's norm is found on at most so many voxels, and each takes so many bytes.
_NORM_VOXELS, _PER_NORM_VOXEL = 1 << 22, 64
# `residuals` samples a volume in so many slabs, each at most so thick; in fewer once voxels times views
# exceed the last number.
_SAMPLED_SLABS, _SAMPLED_SLICES, _SAMPLED_WORK = 8, 4, 1 << 31


class SolveInParts:
    """Every rank builds one and calls `run`. Building it surveys the scan and names the materials.

    `regions` and `known` are masks of the grid's shape, as in `reconstruct`. With the options of
    `solver="quick"`, the quick maps are the result.
    """

    @torch.no_grad()
    def __init__(
        self,
        source: Source,
        dictionary: Dictionary,
        n_materials: int | None,
        options: NamingOptions,
        ranks: Ranks,
        folder: Path,
        backend: str = "auto",
        regions: Mapping[str, Tensor] | None = None,
        known: Mapping[str, Tensor] | None = None,
    ) -> None:
        self._source, self._options, self._ranks, self._backend = source, options, ranks, backend
        self._geometry = geometry = source.geometry
        count, unit = (geometry.shape[0], "slices") if is_layered(geometry) else (geometry.views, "views")
        if count < ranks.size:
            raise InputError(f"{ranks.size} ranks cannot share {count} {unit}. Start at most {count}.")
        share = share_of_views(geometry, ranks.rank, ranks.size)
        if is_layered(geometry):
            share = slab(geometry, divided(range(count), ranks.size)[ranks.rank], halo=0)

        found = survey(source, share, ranks, dictionary, n_materials, backend, known, bool(options.calibrate))
        self._materials = _for_the_whole_scan(ranks.on_first(partial(_named, found, options)), found)
        self._sample, self._by_line = self._materials.trusted(found.sample), found.by_line
        self.masked = found.masked
        self._count, self._wanted = len(self._materials.coefficients), n_materials
        self._named = result_of(self._materials, torch.zeros(self._count, 0), n_materials, {}, "")
        identity = fingerprint(
            **found.checksums,
            **dictionary_inputs(dictionary, known),
            geometry=geometry.to_dict(),
            materials=self._named.materials,
            solver=vars(options),
            version=__version__,
        )
        self.store = Store(folder, identity)
        self._reduction = self._materials.reduction(self._sample)
        self._regions = regions

    @torch.no_grad()
    def run(self, supervision: Supervision) -> None:
        """Solve what is not yet in the store, and assess the whole."""
        self._supervision = supervision
        ranks, store, options = self._ranks, self.store, self._options
        budget = supervision.budget or Budget(self._geometry, self._source.channels, np.inf, "")
        self._budget = replace(budget, available=float(ranks.min(torch.tensor(float(budget.available)))))
        passes = self._passes(weigh_rays=False)
        if ranks.on_first(self._saved_settings) is None:
            ranks.on_first(self._begin)
        else:
            supervision.say(f"Resuming from {store.folder}.")
        descends = isinstance(options, Options)
        self._peaks = make_quick_maps(
            passes, self._rays, self._materials, self._write, descends, self.masked > 0
        )
        if isinstance(options, Options):
            self._descend(options)
        self._assessor = Assessor(
            self._source, self._sample, self._reduction, store, self._named, self._regions, passes
        )
        self._assessor.assess()

    def result(self) -> tuple[Result, Misfit]:
        """Once `run` has returned. What is as large as the grid is mapped from the store."""
        result, options = self._stored(), self._options
        details: dict[str, Any] = result.details | {"ranks": self._ranks.size}
        if not isinstance(options, Options):
            details |= {"is_quick": True, "split": "passes", "slabs": len(self.store.shelf().runs(START))}
            result, misfit = self._assessor.judged(replace(result, details=details))
            return replace(result, history={"iteration": [1], "residual": [misfit.relative]}), misfit
        records = list(self.store.finished().values())
        leader = max(records, key=lambda record: int(record["is_leader"]))
        details |= {"split": _SPLITS[int(leader["split"])], "slabs": int(leader.get("slabs", len(records)))}
        details |= {"tv_weight": options.weight, "bytes_per_iteration": float(leader["traffic"])}
        history = {name: leader[name].tolist() for name in _HISTORY}
        history["iteration"] = leader["iteration"].int().tolist()
        stop_reason = _STOPS[int(leader["stop"])]
        return self._assessor.judged(
            replace(result, history=history, stop_reason=stop_reason, details=details)
        )

    def residuals(self) -> Iterator[tuple[slice, Projector, Tensor]]:
        """As `Assessor.residual`, for a few thin slabs through the regions, if the budget holds them."""
        geometry, parts = self._geometry, [share_of_views(self._geometry, 0, 1)]
        if geometry.ndim == 3:
            labels = self.store.mapped("labels")[0]
            held = [index for index, plane in enumerate(labels) if plane.any()] or range(len(labels))
            work = _SAMPLED_SLICES * math.prod(geometry.shape[1:]) * geometry.views
            count = min(max(_SAMPLED_WORK // work, 1), _SAMPLED_SLABS)
            runs = [run for run in divided(range(len(held)), count) if run]
            middles = (run[max(len(run) - _SAMPLED_SLICES, 0) // 2 :][:_SAMPLED_SLICES] for run in runs)
            cores = (
                range(held[run[0]], min(held[run[-1]] + 1, held[run[0]] + _SAMPLED_SLICES)) for run in middles
            )
            parts = [slab(geometry, core, halo=0) for core in cores]
        for part in parts:
            if part.rows and self._budget.holds(part, self._count):
                yield self._assessor.residual(part)

    def _saved_settings(self) -> State | None:
        try:
            return self.store.settings()
        except InputError:
            if not self._supervision.overwrite:
                raise
            return None

    def _progress(self) -> tuple[set[int], int | None]:
        """The slices that are finished, and the iterations that they took."""
        records = self.store.finished()
        iterations = [int(record["iteration"][-1]) for record in records.values()]
        return {index for core in records for index in core}, max(iterations, default=None)

    def _stored(self) -> Result:
        tissue = None if self._named.tissue is None else self.store.mapped("tissue")[0]
        return replace(self._named, maps=self.store.maps(), tissue=tissue, stop_reason="converged")

    def _begin(self) -> None:
        shown, has_tissue = len(self._named.materials), self._named.tissue is not None
        counts = {"maps": shown, "deviations": shown, "shortfall": self._count, "tissue": int(has_tissue)}
        self.store.begin(counts, self._geometry.shape)
        self.store.save("settings", {"maps": torch.tensor(self._count)})

    def _passes(self, weigh_rays: bool) -> Passes:
        portions = self._budget.portions(self._count, weigh_rays, self._thickest(weigh_rays))
        shelf, is_interrupted = self.store.shelf(self._ranks.device), self._supervision.is_interrupted
        return Passes(self._geometry, self._backend, shelf, self._ranks, portions, is_interrupted)

    def _thickest(self, weigh_rays: bool) -> int:
        return int(self._ranks.min(torch.tensor(self._supervision.thickest(self._count, weigh_rays))))

    def _rays(self, part: Part, reduction: Reduction | None = None, peers: Ranks | None = None) -> PartOfScan:
        peers = peers or Ranks(self._ranks.device)
        return PartOfScan(self._source, self._sample, reduction or self._reduction, part, peers)

    def _write(self, maps: Tensor, slices: range) -> None:
        core = result_of(self._materials, maps, self._wanted, {}, "")
        self.store.write("maps", core.maps, slices.start)
        if core.tissue is not None:
            self.store.write("tissue", core.tissue[None], slices.start)

    def _descend(self, options: Options) -> None:
        ranks, say = self._ranks, self._supervision.say
        done, iterations = ranks.on_first(self._progress)
        if not done:
            watcher().preview(self._stored())
        if (parts := self._parts(done)) is None:
            self._sweep(options)
            return
        if not done and len(parts) < ranks.size:
            raise InputError(
                f"{ranks.size} ranks cannot share {len(parts)} slabs. Start at most {len(parts)}."
            )
        # The first round decides for all the others, so it takes the slabs that hold the most.
        parts.sort(key=lambda part: -self._content(part))
        rounds = [
            sorted(parts[first : first + ranks.size], key=lambda part: part.core.start)
            for first in range(0, len(parts), ranks.size)
        ]
        for number, parts in enumerate(tracked("solving", rounds), start=1):
            if parts[0].is_slab:
                cores = ", ".join(f"{part.core.start} to {part.core.stop - 1}" for part in parts[:4])
                say(f"Round {number} of {len(rounds)}: slices {cores}{', ...' * (len(parts) > 4)}.")
            if ranks.rank < len(parts):
                iterations = self._solve(parts[ranks.rank], iterations, options)
            ranks.wait()

    def _parts(self, done: set[int]) -> list[Part] | None:
        """Those that are left; None for sweeps. Ranks share the views unless slabs are free or needed."""
        geometry, ranks, budget, weigh_rays = (
            self._geometry,
            self._ranks,
            self._budget,
            self._fit().weighs_rays,
        )
        left, whole = (
            [at for at in range(geometry.shape[0]) if at not in done],
            share_of_views(geometry, 0, 1),
        )
        if not left:
            return []
        if ranks.on_first(lambda: any(self.store.shelf().folder.glob(STAGES))):
            return None
        thickest = min(thickest := self._thickest(weigh_rays), budget.slab or thickest)
        is_whole = not done and thickest >= len(left) and budget.fits(whole, self._count, weigh_rays)
        if is_divisible(geometry) and (is_layered(geometry) or not is_whole):
            return budget.overlapping(left, ranks.size, self._count, weigh_rays, thickest)
        budget.require_part(whole, self._count, weigh_rays)
        return [share_of_views(geometry, rank, ranks.size) for rank in range(ranks.size)]

    def _sweep(self, options: Options) -> None:
        """All slices at once, with the state on the disk."""
        ranks, store, fit = self._ranks, self.store, self._fit()
        passes, prior = self._passes(fit.weighs_rays), self._prior(options, fit)
        needed = disk_bytes(self._geometry, self._count, fit.weighs_rays)
        ranks.on_first(partial(passes.shelf.require_room, STAGES, needed))
        self._supervision.say(
            f"Solving all slices together, with {needed / GB:.2g} GB of state in {store.folder}."
        )
        voxels = min(self._budget.available / _PER_NORM_VOXEL, _NORM_VOXELS)
        middle = middle_slices(
            fit.projector, max(int(voxels) // math.prod(self._geometry.shape[1:]), 2 * HALO)
        )
        iteration = replace(fit, projector=middle).iteration(fit.scale)
        sweeps: Any = Sweeps(passes, self._rays, iteration, fit, options.weight, prior)
        monitor = Monitor(self._supervision.checkpointer(lambda status: None, store.folder.parent, ranks))
        stop_reason = descend(sweeps, options, monitor)
        runs = divided(slices := range(self._geometry.shape[0]), -(-len(slices) // passes.portions.slices))
        for run in runs[ranks.rank :: ranks.size]:
            self._write(sweeps.maps(run), run)
        ranks.wait()
        if ranks.rank == 0:
            for core in store.finished():  # Slabs from a run that had more memory.
                store.forget(core)
            self._finish(slices, monitor, stop_reason, "passes", is_leader=True, traffic=0, slabs=len(runs))
            passes.shelf.remove(STAGES)
        ranks.wait()

    def _prior(self, options: Options, fit: MapFit) -> UserPrior | None:
        return UserPrior.of(options.prior, self._named.folding(), fit.scale)

    def _finish(self, core: range, monitor: Monitor, stop_reason: str, split: str, **facts: float) -> None:
        record = monitor.history | facts | {"stop": _STOPS.index(stop_reason), "split": _SPLITS.index(split)}
        self.store.finish(core, {k: torch.tensor(v, dtype=torch.float64) for k, v in record.items()})

    def _content(self, part: Part) -> float:
        """The mean attenuation of the rays through a slab's core."""
        if not part.is_slab:
            return 0.0
        return float(self._by_line[slab(self._geometry, part.core, halo=0).lines].mean().nan_to_num())

    def _solve(self, part: Part, iterations: int | None, options: Options) -> int:
        """Returns the iterations done. Until they are known, the ranks stop together as one solve would."""
        is_leader, peers = iterations is None, self._ranks
        if iterations is not None:
            # Slabs that stopped at different times would not quite meet.
            options, peers = replace(options, max_iterations=iterations, tolerance=0.0), Ranks(peers.device)
        fit = self._fit(projector := self._projector(part))
        if isinstance(projector, AllViews):
            fit = FitOfOwnViews.within(fit, projector)

        def save(status: Status) -> None:
            self.store.save_state(part, status.iteration, status.state(), peers)

        check = self._supervision.checkpointer(save, self.store.folder.parent, peers)
        monitor = Monitor(lambda status: check(status) or not is_leader, self.store.load_state(part, peers))
        rays = self._rays(part, fit.reduction, peers)
        start = monitor.resume or (self.store.shelf(peers.device).get(START, "values", part.slices), None)
        prior = self._prior(options, fit)
        descent = Descent(rays, fit, start, options.weight, prior)
        del start
        monitor.resume, first, exchanged = None, monitor.iteration, peers.exchanged
        stop_reason = descend(descent, options, monitor, prior)
        traffic = (peers.exchanged - exchanged) / max(monitor.iteration - first, 1)

        if part.is_slab or peers.rank == 0:
            self._write(descent.maps[:, part.inner], part.core)
            split = "slices" if part.is_slab else "views"
            self._finish(part.core, monitor, stop_reason, split, is_leader=is_leader, traffic=traffic)
        peers.wait()
        self.store.drop_states(part)
        return monitor.iteration

    def _projector(self, part: Part) -> Projector:
        if part.is_slab or self._ranks.size == 1:
            return Projector(part.geometry(self._geometry), self._backend)
        return AllViews(self._geometry, self._backend, self._ranks)

    def _fit(self, projector: Projector | None = None) -> MapFit:
        """With the prior of the whole scan, whichever part of it the `projector` serves."""
        whole, bound = Projector(self._geometry, self._backend), self._materials.choices.sum_bound
        values = len(self._sample.sinograms) * math.prod(self._geometry.sinogram_shape)
        is_masked = self.masked > FEW_MASKED * values
        fit = MapFit.of(self._sample, self._reduction, whole, self._peaks, bound, is_masked)
        return replace(fit, projector=projector or whole)


def _named(found: Survey, options: NamingOptions) -> Materials:
    return named_materials(found.coarse, found.coarse_measurements(), options, Monitor())


def _for_the_whole_scan(materials: Materials, found: Survey) -> Materials:
    """What was named on the coarse scan, with the whole scan's own pixels and counts."""
    dictionary, sample = materials.dictionary, found.sample
    if found.scanner is not None and dictionary.scanner is not None:
        dictionary = dictionary.seen_by(found.scanner.refined_like(dictionary.scanner))
    choices = replace(materials.choices, likelihood="poisson") if sample.has_few_counts else materials.choices
    choices = replace(choices, has_metal=choices.has_metal if sample.is_dense else None)
    doubts = [NEEDS_PHOTONS] * (sample.needs_photons and NEEDS_PHOTONS not in materials.warnings)
    return replace(materials, dictionary=dictionary, choices=choices).doubted(doubts)

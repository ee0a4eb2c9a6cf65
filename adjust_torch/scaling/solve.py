"""The default solver in parts, from a scan on disk to maps on disk.

Whatever the solver takes from the data as a whole is settled once: the noise and the materials by a survey,
the amplitudes by the pass that makes the quick maps, and the number of iterations by the first slabs.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from adjust_torch import __version__
from adjust_torch.errors import InputError
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.io.checkpoints import dictionary_inputs, fingerprint
from adjust_torch.measurements.expansion import Reduction
from adjust_torch.measurements.grid import is_stack
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.physics import Dictionary
from adjust_torch.priors.user_prior import UserPrior
from adjust_torch.problem import Problem
from adjust_torch.progress import tracked, watcher
from adjust_torch.projectors import Projector
from adjust_torch.scaling.assessment import Assessor
from adjust_torch.scaling.budget import Budget
from adjust_torch.scaling.parts import HALO, Part, divided, share_of_views, slab, slabs, with_counted_lines
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.rays import PartOfScan
from adjust_torch.scaling.source import Source
from adjust_torch.scaling.store import Store
from adjust_torch.scaling.supervision import Supervision
from adjust_torch.scaling.survey import Survey, survey
from adjust_torch.scaling.views import AllViews, FitOfOwnViews
from adjust_torch.solvers import Result, State, Status
from adjust_torch.solvers.joint.maps.descent import Descent
from adjust_torch.solvers.joint.maps.fit import MapFit, amplitudes, started
from adjust_torch.solvers.joint.naming.materials import Materials
from adjust_torch.solvers.joint.stages import NEEDS_PHOTONS, NamingOptions, named_materials, result_of
from adjust_torch.solvers.methods.adjust import Options, descend
from adjust_torch.solvers.monitor import Monitor

_HISTORY = ("iteration", "residual", "change")
_STOPS = ("max_iterations", "converged", "callback")
# `residuals` samples a volume in so many slabs, each at most so thick.
_SAMPLED_SLABS, _SAMPLED_SLICES = 8, 4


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
        count, unit = (geometry.shape[0], "slices") if is_stack(geometry) else (geometry.views, "views")
        if count < ranks.size:
            raise InputError(f"{ranks.size} ranks cannot share {count} {unit}. Start at most {count}.")
        share = share_of_views(geometry, ranks.rank, ranks.size)
        if is_stack(geometry):
            share = slab(geometry, divided(range(count), ranks.size)[ranks.rank], halo=0)

        found = survey(source, share, ranks, dictionary, n_materials, backend, known, bool(options.calibrate))
        self._sample, self._by_line, self.masked = found.sample, found.by_line, found.masked
        self._materials = _for_the_whole_scan(ranks.on_first(partial(_named, found.coarse, options)), found)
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
        self._reduction = Reduction.of(self._sample, self._materials.model(self._sample.sinograms))
        self._assessor = Assessor(
            source, self._sample, self._reduction, self.store, self._named, regions, backend, ranks.device
        )

    @torch.no_grad()
    def run(self, supervision: Supervision) -> None:
        """Solve what is not yet in the store, and assess the whole."""
        self._supervision = supervision
        ranks, store, say = self._ranks, self.store, self._supervision.say
        budget = supervision.budget or Budget(self._geometry, self._source.channels, np.inf, "")
        self._budget = replace(budget, available=float(ranks.min(torch.tensor(float(budget.available)))))
        if (saved := ranks.on_first(self._saved_settings)) is None:
            self._peaks = self._start()
        else:
            say(f"Resuming from {store.folder}.")
            self._peaks = saved["peaks"].to(ranks.device)
        if isinstance(self._options, Options):
            self._descend(self._options)
        self._assess()

    def _descend(self, options: Options) -> None:
        ranks, say = self._ranks, self._supervision.say
        done, iterations = ranks.on_first(self._progress)
        if not done:
            watcher().preview(self._stored())
        rounds = self._rounds(done)
        for number, parts in enumerate(tracked("solving", rounds), start=1):
            if parts[0].is_slab:
                cores = ", ".join(f"{part.core.start} to {part.core.stop - 1}" for part in parts[:4])
                say(f"Round {number} of {len(rounds)}: slices {cores}{', ...' * (len(parts) > 4)}.")
            if ranks.rank < len(parts):
                iterations = self._solve(parts[ranks.rank], iterations, options)
            ranks.wait()

    def result(self) -> tuple[Result, Misfit]:
        """Once `run` has returned. What is as large as the grid is mapped from the store."""
        result, options = self._stored(), self._options
        details = {"split": "slices" if self._is_in_slabs else "views", "ranks": self._ranks.size}
        if not isinstance(options, Options):
            details |= {"is_quick": True, "slabs": self._assessed}
            result, misfit = self._assessor.judged(
                replace(result, details=result.details | details), self._assessed
            )
            return replace(result, history={"iteration": [1], "residual": [misfit.relative]}), misfit
        records = list(self.store.finished().values())
        leader = max(records, key=lambda record: int(record["is_leader"]))
        details |= {"split": "slices" if leader["is_slab"] else "views", "slabs": len(records)}
        details |= {"tv_weight": options.weight, "bytes_per_iteration": float(leader["traffic"])}
        history = {name: leader[name].tolist() for name in _HISTORY} | {
            "iteration": leader["iteration"].int().tolist()
        }
        result = replace(
            result, history=history, stop_reason=_STOPS[int(leader["stop"])], details=result.details | details
        )
        return self._assessor.judged(result, self._assessed)

    def residuals(self) -> Iterator[tuple[slice, Projector, Tensor]]:
        """As `Assessor.residual`, for a few thin slabs through the regions, if the budget holds them."""
        geometry, parts = self._geometry, [share_of_views(self._geometry, 0, 1)]
        if geometry.ndim == 3:
            labels = self.store.mapped("labels")[0]
            held = [index for index, plane in enumerate(labels) if plane.any()] or range(len(labels))
            runs = [run for run in divided(range(len(held)), _SAMPLED_SLABS) if run]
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

    def _start(self) -> Tensor:
        """Begin the store with the quick maps, and find their amplitudes."""
        ranks, materials, shown = self._ranks, self._materials, len(self._named.materials)
        counts = {
            "maps": shown,
            "deviations": shown,
            "shortfall": self._count,
            "tissue": int(self._named.tissue is not None),
        }
        counts["start"] = self._count * isinstance(self._options, Options)
        parts, peaks = self._parts(set(), weigh_rays=False), self._reduction.spectra.new_zeros(self._count)
        ranks.on_first(partial(self.store.begin, counts, self._geometry.shape))
        for part in tracked("making the quick maps", parts[ranks.rank :: ranks.size]):
            projector, rays = (
                self._projector(part),
                PartOfScan(self._source, self._sample, self._reduction, part, ranks),
            )
            target = rays.line_integrals(None, weigh_rays=False).target
            target = projector.joined(target, -2) if isinstance(projector, AllViews) else target
            maps = started(
                self._sample, self._reduction, projector, target, materials.bulk, materials.choices.sum_bound
            )
            del target
            peaks = peaks.maximum(amplitudes(maps[:, part.inner]))
            if part.is_slab or ranks.rank == 0:
                self.store.write("start", maps[: counts["start"], part.inner], part.core.start)
                self._write(maps, part)
        peaks = ranks.max(peaks)
        ranks.on_first(partial(self.store.save, "settings", {"peaks": peaks.cpu()}))
        return peaks

    def _write(self, maps: Tensor, part: Part) -> None:
        core = result_of(self._materials, maps[:, part.inner], self._wanted, {}, "")
        self.store.write("maps", core.maps, part.core.start)
        if core.tissue is not None:
            self.store.write("tissue", core.tissue[None], part.core.start)

    def _parts(self, done: set[int], weigh_rays: bool, halo: int | None = None) -> list[Part]:
        """Those that are left. Ranks share the views, which is exact, unless slabs are free or needed."""
        geometry, ranks, count = self._geometry, self._ranks, self._count
        thickest = int(ranks.min(torch.tensor(self._supervision.thickest(count, weigh_rays))))
        thickest = min(thickest, self._budget.slab or thickest)
        fits = partial(self._budget.fits, maps=count, weigh_rays=weigh_rays)
        left = [index for index in range(geometry.shape[0]) if index not in done]
        is_whole = not done and thickest >= len(left) and fits(share_of_views(geometry, 0, 1))
        if geometry.ndim == 3 and (is_stack(geometry) or not is_whole):
            # What the solver's halo would take is free for the core.
            parts = slabs(
                geometry,
                left,
                min(thickest, len(left) or 1) + 2 * (halo is not None) * HALO,
                ranks.size,
                fits,
                halo,
            )
        else:
            parts = [share_of_views(geometry, rank, ranks.size) for rank in range(ranks.size) if left]
        self._budget.require(parts, count, weigh_rays)
        return parts

    def _rounds(self, done: set[int]) -> list[list[Part]]:
        """The parts that are left, one for each rank at a time."""
        size, parts = self._ranks.size, self._parts(done, self._fit().weighs_rays)
        if not done and len(parts) < size:
            raise InputError(f"{size} ranks cannot share {len(parts)} slabs. Start at most {len(parts)}.")
        # The first round decides for all the others, so it takes the slabs that hold the most.
        parts.sort(key=lambda part: -self._content(part))
        return [
            sorted(parts[first : first + size], key=lambda part: part.core.start)
            for first in range(0, len(parts), size)
        ]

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
        rays = PartOfScan(self._source, self._sample, fit.reduction, part, peers)
        start = monitor.resume or (self.store.read("start", part.slices, peers.device), None)
        prior = UserPrior.of(options.prior, self._named.folding(), fit.scale)
        descent = Descent(rays, fit, start, options.weight, prior)
        del start
        monitor.resume, first, exchanged = None, monitor.iteration, peers.exchanged
        stop_reason = descend(descent, options, monitor, prior)
        traffic = (peers.exchanged - exchanged) / max(monitor.iteration - first, 1)

        if part.is_slab or peers.rank == 0:
            facts = {"is_leader": is_leader, "is_slab": part.is_slab, "stop": _STOPS.index(stop_reason)}
            record = monitor.history | facts | {"traffic": traffic}
            self._write(descent.maps, part)
            self.store.finish(part.core, {k: torch.tensor(v, dtype=torch.float64) for k, v in record.items()})
        peers.wait()
        self.store.drop_states(part)
        return monitor.iteration

    def _assess(self) -> None:
        """A slab's halo is not needed for this, and all views must be on one rank."""
        geometry, ranks = self._geometry, self._ranks
        parts = self._parts(set(), weigh_rays=False, halo=0)
        parts = parts if parts[0].is_slab else [share_of_views(geometry, 0, 1)]
        fullest, self._is_in_slabs = int(np.argmax([self._content(part) for part in parts])), parts[0].is_slab
        numbered = list(enumerate(with_counted_lines(geometry, parts)))
        for number, (part, counted) in tracked("testing the fit", numbered[ranks.rank :: ranks.size]):
            if self._supervision.is_interrupted():
                folder = self.store.folder.parent
                raise KeyboardInterrupt(
                    f"The maps are saved. To finish, repeat the command with output_dir={folder}"
                )
            self._assessor.assess(number, part, counted, number == fullest)
        self._assessed = len(parts)
        ranks.wait()

    def _projector(self, part: Part) -> Projector:
        if part.is_slab or self._ranks.size == 1:
            return Projector(part.geometry(self._geometry), self._backend)
        return AllViews(self._geometry, self._backend, self._ranks)

    def _fit(self, projector: Projector | None = None) -> MapFit:
        """With the prior of the whole scan, whichever part of it the `projector` serves."""
        whole, bound = Projector(self._geometry, self._backend), self._materials.choices.sum_bound
        fit = MapFit.of(self._sample, self._reduction, whole, self._peaks, bound, self.masked > 0)
        return replace(fit, projector=projector or whole)


def _named(coarse: Problem, options: NamingOptions) -> Materials:
    return named_materials(coarse, Measurements(coarse), options, Monitor())


def _for_the_whole_scan(materials: Materials, found: Survey) -> Materials:
    """What was named on the coarse scan, with the whole scan's own pixels and counts."""
    dictionary, sample = materials.dictionary, found.sample
    if found.scanner is not None and dictionary.scanner is not None:
        dictionary = dictionary.seen_by(found.scanner.refined_like(dictionary.scanner))
    choices = replace(materials.choices, likelihood="poisson") if sample.has_few_counts else materials.choices
    doubts = [NEEDS_PHOTONS] * (sample.needs_photons and NEEDS_PHOTONS not in materials.warnings)
    return replace(materials, dictionary=dictionary, choices=choices).doubted(doubts)

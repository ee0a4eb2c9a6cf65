"""The default solver in parts, from a scan on disk to maps on disk.

Whatever the solver takes from the data as a whole is settled once: the noise and the materials by a survey,
the amplitudes by a second pass, and the prior's weight and the number of iterations by the first slabs.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from adjust_torch import __version__
from adjust_torch.errors import InputError
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.io.checkpoints import dictionary_inputs, fingerprint
from adjust_torch.physics import Dictionary
from adjust_torch.projectors import Projector
from adjust_torch.scaling.assessment import Assessor
from adjust_torch.scaling.budget import Budget
from adjust_torch.scaling.descent import PartDescent
from adjust_torch.scaling.naming import CoarseSupport, for_whole_scan, name_materials
from adjust_torch.scaling.parts import HALO, Part, divided, share_of_views, slab, slabs, with_counted_lines
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.reduction import Reducer
from adjust_torch.scaling.source import Source
from adjust_torch.scaling.store import Store
from adjust_torch.scaling.supervision import Supervision
from adjust_torch.scaling.survey import survey
from adjust_torch.scaling.views import AllViews, FitOfOwnViews
from adjust_torch.solvers import Result, State, Status
from adjust_torch.measurements.bulk import effective_spectra
from adjust_torch.measurements.terms import Expansion, LineIntegrals, is_infeasible, typical_covariance
from adjust_torch.solvers.joint.maps.descent import weighs_rays
from adjust_torch.solvers.joint.maps.fit import MapFit, amplitudes, is_stack
from adjust_torch.solvers.joint.maps.prior import USUAL_WEIGHT
from adjust_torch.solvers.methods.adjust import Options, descend
from adjust_torch.solvers.monitor import Monitor

_HISTORY = ("iteration", "residual", "change")
_STOPS = ("max_iterations", "converged", "callback")
# `residuals` samples a volume in so many slabs, each at most so thick.
_SAMPLED_SLABS, _SAMPLED_SLICES = 8, 4


class SolveInParts:
    """Every rank builds one and calls `run`. Building it surveys the scan and names the materials.

    `regions` and `known` are masks of the grid's shape, as in `reconstruct`.
    """

    @torch.no_grad()
    def __init__(
        self,
        source: Source,
        dictionary: Dictionary,
        n_materials: int | None,
        options: Options,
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
        named = ranks.on_first(partial(name_materials, found.coarse, options))
        self._spectra, self._named = for_whole_scan(*named, found)
        identity = fingerprint(
            **found.checksums,
            **dictionary_inputs(dictionary, known),
            geometry=geometry.to_dict(),
            materials=self._named.materials,
            solver=asdict(options),
            version=__version__,
        )
        self.store = Store(folder, identity)
        self._count = len(self._spectra.coefficients)
        self._model = self._spectra.model(ranks.device)
        materials, coarse = self._spectra.materials, found.coarse.projector.geometry
        self._support = (
            None
            if materials.support is None
            else CoarseSupport(materials.support, materials.entries, coarse, geometry)
        )
        self._assessor = Assessor(
            source, self._sample, self.store, self._named, regions, backend, ranks.device
        )

    @torch.no_grad()
    def run(self, supervision: Supervision) -> None:
        """Solve what is not yet in the store, and assess the whole."""
        self._supervision = supervision
        ranks, store, say = self._ranks, self.store, self._supervision.say
        budget = supervision.budget or Budget(self._geometry, self._source.channels, np.inf, "")
        self._budget = replace(budget, available=float(ranks.min(torch.tensor(float(budget.available)))))
        if (saved := ranks.on_first(self._saved_settings)) is None:
            self._settle()
        else:
            say(f"Resuming from {store.folder}.")
            self._scale, self._weight = saved["scale"].to(ranks.device), float(saved["weight"])
        done, iterations = ranks.on_first(self._progress)
        rounds = self._rounds(done)
        for number, parts in enumerate(rounds, start=1):
            if parts[0].is_slab:
                cores = ", ".join(f"{part.core.start} to {part.core.stop - 1}" for part in parts[:4])
                say(f"Round {number} of {len(rounds)}: slices {cores}{', ...' * (len(parts) > 4)}.")
            if ranks.rank < len(parts):
                iterations = self._solve(parts[ranks.rank], iterations)
            ranks.wait()
        self._assess()

    def result(self) -> tuple[Result, Misfit]:
        """Once `run` has returned. What is as large as the grid is mapped from the store."""
        records = list(self.store.finished().values())
        leader = max(records, key=lambda record: int(record["is_leader"]))
        details = {
            "tv_weight": self._weight,
            "split": "slices" if leader["is_slab"] else "views",
            "ranks": self._ranks.size,
            "slabs": len(records),
            "bytes_per_iteration": float(leader["traffic"]),
        }
        result = replace(
            self._named,
            maps=self.store.maps(),
            history={name: leader[name].tolist() for name in _HISTORY}
            | {"iteration": leader["iteration"].int().tolist()},
            stop_reason=_STOPS[int(leader["stop"])],
            details=self._named.details | details,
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

    def _settle(self) -> None:
        """Find the amplitudes and the prior's weight, and begin the store with them."""
        ranks, weight, materials = self._ranks, self._options.tv_weight, self._spectra.materials
        scale = self._model.spectra.new_zeros(self._count)
        # The amplitudes are of blurred maps, which reach one slice further.
        parts = self._parts(set(), weigh_rays=False, halo=1)
        for part in parts[ranks.rank :: ranks.size]:
            projector = self._projector(part)
            target = self._whole_term(part, projector, weigh_rays=False).target
            peaks = amplitudes(projector, target, materials.bound, part.inner)
            if materials.support is not None:
                peaks = materials.support.amplitudes(materials.entries, projector, target, peaks)
            scale = scale.maximum(peaks)
            del target
        self._scale = ranks.max(scale)
        if weight is None:
            part = self._rounds(set())[0][ranks.rank]
            fit, weight = self._fit(self._projector(part)), USUAL_WEIGHT
            if ranks.min(torch.tensor(int(fit.tries_weights))):
                start, scale = self._start(part), self._scale.view(-1, *[1] * self._geometry.ndim)
                expansion = None if start is None else fit.expansion(start / scale, trust=1.0)
                term = self._whole_term(part, fit.projector, self._weighs_rays(), expansion)
                weight = fit.choose_weight(term, ranks.sum if part.is_slab else torch.sum)
        self._weight = weight
        settings = {"scale": self._scale.cpu(), "weight": torch.tensor(weight, dtype=torch.float64)}
        shape = (len(self._named.materials), *self._geometry.shape)
        ranks.on_first(partial(self.store.begin, settings, shape))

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
        size, parts = self._ranks.size, self._parts(done, self._weighs_rays() or self._spectra.is_poisson)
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

    def _solve(self, part: Part, iterations: int | None) -> int:
        """Returns the iterations done. Until they are known, the ranks stop together as one solve would."""
        is_leader, options, peers = iterations is None, self._options, self._ranks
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
        reducer = Reducer(self._source, self._sample, part, peers)
        shrinkage = self._support.shrinkage(part, fit.prior) if self._support else None
        descent = PartDescent(
            reducer,
            fit,
            self._spectra,
            self._weighs_rays(),
            self._weight,
            monitor.resume,
            shrinkage,
            self._start(part),
        )
        monitor.resume, first, exchanged = None, monitor.iteration, peers.exchanged
        stop_reason = descend(descent, options, monitor)
        traffic = (peers.exchanged - exchanged) / max(monitor.iteration - first, 1)

        if part.is_slab or peers.rank == 0:
            facts = {"is_leader": is_leader, "is_slab": part.is_slab, "stop": _STOPS.index(stop_reason)}
            record = monitor.history | facts | {"traffic": traffic}
            self.store.write("maps", descent.maps[:, part.inner], part.core.start)
            self.store.finish(part.core, {k: torch.tensor(v, dtype=torch.float64) for k, v in record.items()})
        peers.wait()
        self.store.drop_states(part)
        return monitor.iteration

    def _assess(self) -> None:
        """A slab's halo is not needed for this, and all views must be on one rank."""
        geometry, ranks = self._geometry, self._ranks
        parts = self._parts(set(), weigh_rays=False, halo=0)
        parts = parts if parts[0].is_slab else [share_of_views(geometry, 0, 1)]
        tasks = [
            partial(self._assessor.assess, n, *pair)
            for n, pair in enumerate(with_counted_lines(geometry, parts))
        ]
        uniform = ranks.on_first(
            partial(tasks.pop(int(np.argmax([self._content(part) for part in parts]))), None)
        )
        for task in tasks[ranks.rank :: ranks.size]:
            if self._supervision.is_interrupted():
                folder = self.store.folder.parent
                raise KeyboardInterrupt(
                    f"The maps are saved. To finish, repeat the command with output_dir={folder}"
                )
            task(uniform)
        self._assessed = len(parts)
        ranks.wait()

    def _projector(self, part: Part) -> Projector:
        if part.is_slab or self._ranks.size == 1:
            return Projector(part.geometry(self._geometry), self._backend)
        return AllViews(self._geometry, self._backend, self._ranks)

    def _start(self, part: Part) -> Tensor | None:
        """Maps to expand the Poisson term around from the first step on."""
        if self._support is None or self._spectra.start is None:
            return None
        return self._support.resampled(self._spectra.start, part).to(self._scale)

    def _whole_term(
        self, part: Part, projector: Projector, weigh_rays: bool, expansion: Expansion | None = None
    ) -> LineIntegrals:
        """As `Reducer.term`, on all the projector's views."""
        if expansion is not None and isinstance(projector, AllViews):
            expansion = replace(expansion, anchor=expansion.anchor[..., projector.views, :])
        term = Reducer(self._source, self._sample, part, self._ranks).term(self._model, weigh_rays, expansion)
        return projector.gathered(term) if isinstance(projector, AllViews) else term

    def _fit(self, projector: Projector | None = None) -> MapFit:
        """With the prior of the whole scan, whichever part of it the `projector` serves."""
        whole, spectra = (
            Projector(self._geometry, self._backend),
            effective_spectra(self._sample, self._model),
        )
        infeasible = not self._spectra.is_poisson and is_infeasible(self._sample, spectra)
        typical, bound = typical_covariance(self._sample, spectra), self._spectra.materials.bound
        return replace(
            MapFit.of(whole, typical, self._scale, bound, infeasible), projector=projector or whole
        )

    def _weighs_rays(self) -> bool:
        return weighs_rays(self._sample, self._fit(), self.masked > 0)

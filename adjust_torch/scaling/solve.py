"""The default solver in parts, from a scan on disk to maps on disk.

Whatever the solver takes from the data as a whole is settled once: the noise and the materials by a survey,
the amplitudes by a second pass, and the prior's weight and the number of iterations by the first slabs.
"""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import torch

from adjust_torch import __version__
from adjust_torch.errors import InputError
from adjust_torch.evaluation.misfit import Misfit
from adjust_torch.io.checkpoints import fingerprint
from adjust_torch.physics import Dictionary
from adjust_torch.projectors import Projector
from adjust_torch.scaling.descent import PartDescent
from adjust_torch.scaling.naming import name_materials
from adjust_torch.scaling.parts import Part, detector_rows, divided, share_of_views, slab, slabs
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.reduction import Reducer, misfit_sums, summed_misfit
from adjust_torch.scaling.source import Source
from adjust_torch.scaling.store import Store
from adjust_torch.scaling.supervision import Supervision
from adjust_torch.scaling.survey import survey
from adjust_torch.scaling.views import AllViews, FitOfOwnViews
from adjust_torch.solvers import Result, State, Status
from adjust_torch.solvers.joint.data.terms import (
    LineIntegrals,
    SpectralModel,
    is_infeasible,
    typical_covariance,
)
from adjust_torch.solvers.joint.maps.descent import weighs_rays
from adjust_torch.solvers.joint.maps.fit import MapFit, amplitudes, is_stack
from adjust_torch.solvers.joint.maps.prior import USUAL_WEIGHT
from adjust_torch.solvers.joint.verdict.doubts import residual_warnings
from adjust_torch.solvers.methods.adjust import Options, descend
from adjust_torch.solvers.monitor import Monitor

_HISTORY = ("iteration", "residual", "change")
_STOPS = ("max_iterations", "converged", "callback")


class SolveInParts:
    """Every rank builds one and calls `run`. Building it surveys the scan and names the materials."""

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
    ) -> None:
        self._source, self._options, self._ranks = source, options, ranks
        self._backend = backend
        self._geometry = geometry = source.geometry
        self._in_slabs = is_stack(geometry)
        count, unit = (geometry.shape[0], "slices") if self._in_slabs else (geometry.views, "views")
        if count < ranks.size:
            raise InputError(f"{ranks.size} ranks cannot share {count} {unit}. Start at most {count}.")
        self._share = share_of_views(geometry, ranks.rank, ranks.size)
        if self._in_slabs:
            self._share = slab(geometry, divided(range(count), ranks.size)[ranks.rank])

        found = survey(source, self._share, ranks, dictionary, n_materials, backend)
        self._sample, self._by_row, self.masked = found.sample, found.by_row, found.masked
        self._spectra, self._named = ranks.on_first(partial(name_materials, found.coarse, options))
        identity = fingerprint(
            **found.checksums,
            geometry=geometry.to_dict(),
            dictionary=dictionary.spectra,
            response=dictionary.response,
            materials=self._named.materials,
            solver=asdict(options),
            version=__version__,
        )
        self.store = Store(folder, identity)
        self._count = len(self._spectra.coefficients)
        self._model = SpectralModel(self._named.spectra[: self._count].to(ranks.device))

    @torch.no_grad()
    def run(self, supervision: Supervision) -> None:
        """Solve what is not yet in the store."""
        self._supervision = supervision
        ranks, store, say = self._ranks, self.store, self._supervision.say
        if (saved := ranks.on_first(self._saved_settings)) is None:
            self._settle()
        else:
            say(f"Resuming from {store.folder}.")
            self._scale, self._weight = saved["scale"].to(ranks.device), float(saved["weight"])
        done, iterations = ranks.on_first(self._progress)
        rounds = self._rounds(done, self._weighs_rays())
        for number, parts in enumerate(rounds, start=1):
            if self._in_slabs:
                cores = ", ".join(f"{part.core.start} to {part.core.stop - 1}" for part in parts[:4])
                say(f"Round {number} of {len(rounds)}: slices {cores}{', ...' * (len(parts) > 4)}.")
            if ranks.rank < len(parts):
                iterations = self._solve(parts[ranks.rank], iterations)
            ranks.wait()

    def result(self) -> tuple[Result, Misfit]:
        """Once `run` has returned. The maps are mapped from the store, and last only as long as it does."""
        records = list(self.store.finished().values())
        leader = max(records, key=lambda record: int(record["is_leader"]))
        details = {
            "tv_weight": self._weight,
            "split": "slices" if self._in_slabs else "views",
            "ranks": self._ranks.size,
            "slabs": len(records),
            "bytes_per_iteration": float(leader["traffic"]),
        }
        misfit, materials = summed_misfit(records, detector_rows(self._geometry)), self._spectra.materials
        doubts = residual_warnings(misfit.relative, self._sample.noise_share, self._geometry)
        materials = materials.doubted(doubts)
        result = replace(
            self._named,
            confidence=materials.confidence + self._named.confidence[self._count :],
            warnings=materials.warnings,
            maps=self.store.maps(),
            history={name: leader[name].tolist() for name in _HISTORY},
            stop_reason=_STOPS[int(leader["stop"])],
            details=self._named.details | details,
        )
        return result, misfit

    def _saved_settings(self) -> State | None:
        try:
            return self.store.settings()
        except InputError:
            if not self._supervision.overwrite:
                raise
            return None

    def _progress(self) -> tuple[set[int], int | None]:
        """The rows that are finished, and the iterations that they took."""
        records = self.store.finished()
        iterations = [int(record["iteration"][-1]) for record in records.values()]
        return {row for core in records for row in core}, max(iterations, default=None)

    def _settle(self) -> None:
        """Find the amplitudes and the prior's weight, and begin the store with them."""
        ranks, options, scale = self._ranks, self._options, self._model.spectra.new_zeros(self._count)
        parts = [self._share]
        if self._in_slabs:
            parts = slabs(self._geometry, self._share.core, self._thickest(False), 1)
            # The amplitudes are of blurred maps, which reach one slice further.
            parts = [slab(self._geometry, part.core, halo=1) for part in parts]
        for part in parts:
            projector, inner = self._projector(part), part.inner if self._in_slabs else slice(None)
            target = self._whole_term(part, projector, weigh_rays=False).target
            scale = scale.maximum(amplitudes(projector, target, self._spectra.materials.bound, inner))
        del target
        self._scale, weight = ranks.max(scale), options.tv_weight
        weigh_rays = self._weighs_rays()
        if weight is None:
            part = self._rounds(set(), weigh_rays)[0][ranks.rank]
            fit = self._fit(self._projector(part))
            weight = USUAL_WEIGHT
            if fit.tries_weights:
                term = self._whole_term(part, fit.projector, weigh_rays)
                weight = fit.choose_weight(term, ranks.sum if self._in_slabs else torch.sum)
        self._weight = weight
        settings = {"scale": self._scale.cpu(), "weight": torch.tensor(weight, dtype=torch.float64)}
        shape = (len(self._named.materials), *self._geometry.shape)
        ranks.on_first(partial(self.store.begin, settings, shape))

    def _rounds(self, done: set[int], weigh_rays: bool) -> list[list[Part]]:
        """The parts that are left, one for each rank at a time."""
        size, thickest = self._ranks.size, self._thickest(weigh_rays)
        if not self._in_slabs:
            return [] if done else [[share_of_views(self._geometry, rank, size) for rank in range(size)]]
        left = [row for row in range(self._geometry.shape[0]) if row not in done]
        parts = slabs(self._geometry, left, thickest, size)
        # The first round decides for all the others, so it takes the slabs that hold the most.
        parts.sort(key=lambda part: -float(self._by_row[part.core.start : part.core.stop].mean()))
        return [
            sorted(parts[first : first + size], key=lambda part: part.core.start)
            for first in range(0, len(parts), size)
        ]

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
        descent = PartDescent(reducer, fit, self._spectra, self._weighs_rays(), self._weight, monitor.resume)
        monitor.resume, first, exchanged = None, monitor.iteration, peers.exchanged
        stop_reason = descend(descent, options, monitor)
        traffic = (peers.exchanged - exchanged) / max(monitor.iteration - first, 1)
        maps = descent.maps
        del descent

        record = misfit_sums(self._source, part, self._named, fit.projector(maps))
        if not self._in_slabs:
            record = {name: peers.sum(values) for name, values in record.items()}
        measures = {"is_leader": is_leader, "stop": _STOPS.index(stop_reason), "traffic": traffic}
        record |= {
            name: torch.tensor(v, dtype=torch.float64) for name, v in (monitor.history | measures).items()
        }
        if self._in_slabs or peers.rank == 0:
            self.store.write_maps(maps[:, part.inner] if self._in_slabs else maps, part.core.start)
            self.store.finish(part.core, record)
        peers.wait()
        self.store.drop_states(part)
        return monitor.iteration

    def _projector(self, part: Part) -> Projector:
        if self._in_slabs or self._ranks.size == 1:
            return Projector(part.geometry(self._geometry), self._backend)
        return AllViews(self._geometry, self._backend, self._ranks)

    def _whole_term(self, part: Part, projector: Projector, weigh_rays: bool) -> LineIntegrals:
        """The linear term on all the projector's views."""
        term = Reducer(self._source, self._sample, part, self._ranks).term(self._model, weigh_rays)
        return projector.gathered(term) if isinstance(projector, AllViews) else term

    def _fit(self, projector: Projector) -> MapFit:
        typical = typical_covariance(self._sample, self._model.spectra)
        infeasible = not self._spectra.polychromatic and is_infeasible(self._sample, self._model.spectra)
        return MapFit.of(projector, typical, self._scale, self._spectra.materials.bound, infeasible)

    def _weighs_rays(self) -> bool:
        return weighs_rays(self._sample, self._fit(Projector(self._geometry)), self.masked > 0)

    def _thickest(self, weigh_rays: bool) -> int:
        thickest = self._supervision.thickest(self._count, weigh_rays or self._spectra.polychromatic)
        return int(self._ranks.min(torch.tensor(thickest)))

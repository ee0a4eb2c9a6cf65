"""Keeps the import paths of earlier releases working: each gives the very module that it has become."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "cli.channels": "cli._released",
    "cli.memory": "cli._released",
    "cli.scan_dictionary": "cli._released",
    "cli.scan_regions": "cli._released",
    "cli.simulated": "cli._released",
    "io.alignment": "preprocessing.opposite_rays",
    "io.angles": "io.scan.angles",
    "io.atomic": "storage",
    "io.attenuation": "io.scan.attenuation",
    "io.axes": "io.scan.axes",
    "io.channels": "io.scan.channels",
    "io.defects": "preprocessing.faults",
    "io.gather": "io.scan.gather",
    "io.options": "io.scan.options",
    "io.scan.alignment": "preprocessing.opposite_rays",
    "io.scan.axis": "preprocessing.rotation_axis",
    "io.scan.corrections": "preprocessing.corrections",
    "io.scan.defects": "preprocessing.faults",
    "io.scan.examination": "preprocessing.examination",
    "io.scan.extent": "preprocessing.extent",
    "io.scan.flux": "preprocessing.flux",
    "io.scan.gaps": "preprocessing.gaps",
    "io.scan.height": "preprocessing.height",
    "io.scan.observations": "preprocessing.observations",
    "io.scan.plausibility": "preprocessing.plausibility",
    "io.scan.sample": "preprocessing.sample",
    "io.scan.tilt": "preprocessing.tilt",
    "io.scan_geometry": "io.scan.geometry",
    "pipeline.checks": "checks",
    "solvers.joint.bound": "solvers.joint.maps.bound",
    "solvers.joint.data": "measurements",
    "solvers.joint.data.bulk": "measurements.bulk",
    "solvers.joint.data.counts": "measurements.counts",
    "solvers.joint.data.image_noise": "measurements.image_noise",
    "solvers.joint.data.measurements": "measurements.measurements",
    "solvers.joint.data.noise": "measurements.noise",
    "solvers.joint.descent": "solvers.joint.maps.descent",
    "solvers.joint.iteration": "solvers.joint.maps.iteration",
    "solvers.joint.map_fit": "solvers.joint.maps.fit",
    "solvers.joint.materials": "solvers.joint.naming.materials",
    "solvers.joint.measurements": "measurements.measurements",
    "solvers.joint.noise": "measurements.noise",
    "solvers.joint.search": "solvers.joint.naming.search",
    "solvers.joint.total_variation": "priors.total_variation",
    "solvers.joint.total_variation_cpu": "priors.total_variation_cpu",
    "solvers.joint.total_variation_gradient": "priors.total_variation_gradient",
    "solvers.joint.verdict": "verdict",
    "solvers.joint.verdict.causes": "verdict.causes",
    "solvers.joint.verdict.cells": "verdict.cells",
    "solvers.joint.verdict.findings": "verdict.findings",
    "solvers.joint.verdict.judgement": "verdict.judgement",
    "solvers.joint.verdict.regions": "verdict.regions",
    "solvers.joint.verdict.residual": "verdict.residual",
    "solvers.joint.verdict.spatial": "verdict.spatial",
    "solvers.joint.verdict.spectral": "verdict.spectral",
    "solvers.joint.verdict.uniform": "verdict.uniform",
    "solvers.methods._poisson": "solvers.one_step.poisson",
    "solvers.methods._roughness": "solvers.one_step.roughness",
    "solvers.methods._surrogates": "solvers.one_step.surrogates",
    "solvers.problem": "problem",
    "solvers.result": "result",
}
_ROOT = "adjust_torch."


class MovedModules(MetaPathFinder, Loader):
    """Stands last among the finders, so it is asked only for modules that no file provides."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_moved = fullname.startswith(_ROOT) and fullname.removeprefix(_ROOT) in MOVED
        return ModuleSpec(fullname, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_ROOT + MOVED[module.__name__.removeprefix(_ROOT)])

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
    "solvers.joint.calibration": "solvers.joint.naming.calibration",
    "solvers.joint.coefficients": "solvers.joint.maps.coefficients",
    "solvers.joint.data_terms": "solvers.joint.data.terms",
    "solvers.joint.descent": "solvers.joint.maps.descent",
    "solvers.joint.doubts": "solvers.joint.verdict.doubts",
    "solvers.joint.identification": "solvers.joint.naming.identification",
    "solvers.joint.iteration": "solvers.joint.maps.iteration",
    "solvers.joint.map_fit": "solvers.joint.maps.fit",
    "solvers.joint.materials": "solvers.joint.naming.materials",
    "solvers.joint.measurements": "solvers.joint.data.measurements",
    "solvers.joint.noise": "solvers.joint.data.noise",
    "solvers.joint.prior": "solvers.joint.maps.prior",
    "solvers.joint.region_evidence": "solvers.joint.naming.region_evidence",
    "solvers.joint.regions": "solvers.joint.naming.regions",
    "solvers.joint.search": "solvers.joint.naming.search",
    "solvers.joint.spectral_evidence": "solvers.joint.naming.spectral_evidence",
    "solvers.joint.subspace": "solvers.joint.data.subspace",
    "solvers.joint.total_variation": "priors.total_variation",
    "solvers.joint.total_variation_cpu": "priors.total_variation_cpu",
    "solvers.joint.total_variation_gradient": "priors.total_variation_gradient",
    "solvers.methods._poisson": "solvers.one_step.poisson",
    "solvers.methods._roughness": "solvers.one_step.roughness",
    "solvers.methods._surrogates": "solvers.one_step.surrogates",
}
_ROOT = "adjust_torch."


class MovedModules(MetaPathFinder, Loader):
    """Stands last among the finders, so it is asked only for modules that no file provides."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_moved = fullname.startswith(_ROOT) and fullname.removeprefix(_ROOT) in MOVED
        return ModuleSpec(fullname, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_ROOT + MOVED[module.__name__.removeprefix(_ROOT)])

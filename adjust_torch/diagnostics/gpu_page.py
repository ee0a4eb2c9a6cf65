"""The page of `adjust-gpu-check`: every kernel against the CPU, the projectors' speed, and a whole solve.

Whatever fails becomes a line of the page, and the rest still runs.
"""

import platform
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib import metadata
from importlib.util import find_spec

import torch
from torch import Tensor

from adjust_torch import __version__
from adjust_torch.devices import first_line, triton_fault
from adjust_torch.diagnostics.kernels import TOLERANCE, checks
from adjust_torch.diagnostics.scans import disks, timed_geometry
from adjust_torch.diagnostics.timing import CPU, hardware, interleaved, markdown_table, seconds_of
from adjust_torch.errors import AdjustWarning
from adjust_torch.evaluation.metrics import score
from adjust_torch.projectors import Projector
from adjust_torch.solvers import Result, reconstruct

_PACKAGES = ("torch", "triton", "astra-toolbox", "tomosipo", "numba", "numpy")
# How far each back end's forward and back projection of smooth maps may be from the CPU's.
_BACKENDS = {"triton": (1e-4, 1e-4), "astra": (0.03, 0.1), "tomosipo": (0.03, 0.1)}
_MAPS, _ROUNDS, _SECONDS_EACH = 8, 5, 1.0
_MOST_DECIBELS_LOST = 0.5

Row = list[str]


@dataclass
class GpuPage:
    """The checks of one device.

    Attributes:
        size, views: of the timed scans. The cone's grid has a quarter of the side.
        failures: what has failed so far.
    """

    device: torch.device
    size: int = 512
    views: int = 180
    failures: list[str] = field(default_factory=list)

    def sections(self) -> Iterator[str]:
        """Markdown, each part as soon as it is known: a crash in a driver then loses only the rest."""
        yield self._setting()
        for title, make in (
            ("Kernels", self._kernels),
            ("Projectors", self._projectors),
            ("Disks", self._solve),
        ):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", AdjustWarning)
                text = make()
            said = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, AdjustWarning))
            if any(message.startswith("Triton's kernel") for message in said):
                self.failures.append(f"a kernel's first use in {title}")
            yield "\n\n".join([f"## {title}", text, *(f"Warning: {message}" for message in said)])
        outcome = f"Failed: {'; '.join(self.failures)}." if self.failures else "Every check passed."
        yield f"## Outcome\n\n{outcome}"

    def _setting(self) -> str:
        rows = [["Hardware", hardware(self.device)]]
        if self.device.type == "cuda":
            card = torch.cuda.get_device_properties(self.device)
            rows.append(
                ["GPU", f"compute capability {card.major}.{card.minor}, {card.total_memory / 1e9:.0f} GB"]
            )
        rows += [
            ["System", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"],
            ["CUDA", torch.version.cuda or (f"ROCm {torch.version.hip}" if torch.version.hip else "none")],
            ["Packages", ", ".join(f"{name} {_version(name)}" for name in _PACKAGES)],
        ]
        return (
            f"# GPU check of adjust_torch {__version__} on {self.device}\n\n{markdown_table(['', ''], rows)}"
        )

    def _kernels(self) -> str:
        if fault := triton_fault(self.device):
            self.failures.append("Triton")
            return f"Triton cannot be used: {fault}."

        def cells(name: str, check: Callable[[torch.device], float]) -> Row:
            error = check(self.device)
            return [f"{error:.1e}", self._judged(name, error < TOLERANCE)]

        rows = [
            [name, *self._tried(name, 2, partial(cells, name, check))] for name, check in checks().items()
        ]
        return markdown_table(["Kernel", "Difference from the CPU", f"Below {TOLERANCE:g}"], rows)

    def _projectors(self) -> str:
        scans = {"parallel": self.size, "fan": self.size, "cone": max(self.size // 4, 8)}
        rows = [row for beam, size in scans.items() for row in self._race(beam, size)]
        header = ["Scan", "Back end", "ms", "Forward, off by", "Back, off by", "Agrees with the CPU"]
        return (
            f"One forward and one back projection of {_MAPS} maps in {self.views} views: the median, "
            f"lowest and highest of {_ROUNDS} rounds.\n\n{markdown_table(header, rows)}"
        )

    def _race(self, beam: str, size: int) -> list[Row]:
        reference = Projector(timed_geometry(beam, size, self.views))
        maps, scan = _blobs(reference.domain_shape), f"{beam}, {' × '.join(map(str, reference.domain_shape))}"
        sinograms = reference(maps)
        spread, passes = reference.T(sinograms), {"cpu": partial(reference.gram, maps)}

        def cells(backend: str) -> Row:
            projector = Projector(reference.geometry, backend)
            pairs = (
                (projector(maps.to(self.device)), sinograms),
                (projector.T(sinograms.to(self.device)), spread),
            )
            errors = [float((found.cpu() - expected).norm() / expected.norm()) for found, expected in pairs]
            passes[backend] = partial(projector.gram, maps.to(self.device))
            agrees = all(error < most for error, most in zip(errors, _BACKENDS[backend], strict=True))
            return [*(f"{error:.1e}" for error in errors), self._judged(f"{backend} on {beam}", agrees)]

        found = {"cpu": ["", "", ""]}
        for backend in _BACKENDS:
            if reason := self._absence(backend):
                found[backend] = ["", "", reason]
            else:
                found[backend] = self._tried(f"{backend} on {beam}", 3, partial(cells, backend))
        timings = interleaved(passes, _ROUNDS, self.device, budget=_SECONDS_EACH, warm_up=False)
        return [
            [scan, name, str(timings[name] * 1e3) if name in timings else "", *row]
            for name, row in found.items()
        ]

    def _absence(self, backend: str) -> str | None:
        if backend == "triton":
            return triton_fault(self.device) and "cannot be used"
        return (
            "not installed" if find_spec(backend) is None else "needs a GPU" if self.device == CPU else None
        )

    def _solve(self) -> str:
        projector = Projector(timed_geometry("parallel", self.size, self.views))
        sinograms, dictionary, truth = disks(projector.geometry)
        outcomes: list[tuple[list[str], float]] = []

        def cells(device: torch.device) -> Row:
            results: list[Result] = []
            given = sinograms.to(device)

            def solve() -> None:
                results.append(reconstruct(given, projector, dictionary, len(truth)))

            seconds = [f"{seconds_of(solve, device):.2f}" for _ in range(2)]
            names, psnr = sorted(results[-1].materials), score(results[-1].maps.cpu(), truth).psnr
            outcomes.append((names, psnr))
            agrees = names == outcomes[0][0] and psnr > outcomes[0][1] - _MOST_DECIBELS_LOST
            verdict = self._judged("Disks", agrees) if len(outcomes) > 1 else ""
            return [*seconds, " ".join(names), f"{psnr:.2f}", verdict]

        rows = [[str(on), *self._tried(f"Disks on {on}", 5, partial(cells, on))] for on in (CPU, self.device)]
        header = ["Device", "First call, s", "Second, s", "Materials", "PSNR, dB", "Agrees with the CPU"]
        introduction = f"`reconstruct` on {self.size}², {self.views} views, 100 channels, 8 of 42 elements."
        return f"{introduction}\n\n{markdown_table(header, rows)}"

    def _judged(self, name: str, passes: bool) -> str:
        if not passes:
            self.failures.append(name)
        return "yes" if passes else "**no**"

    def _tried(self, name: str, columns: int, cells: Callable[[], Row]) -> Row:
        try:
            return cells()
        except Exception as error:  # Drivers and compilers fail in any way, and the page is there to say how.
            self.failures.append(name)
            return [*[""] * (columns - 1), f"**no**: {first_line(error).replace('|', '/')}"]


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(none)"


def _blobs(shape: tuple[int, ...]) -> Tensor:
    """Smooth maps, on which other libraries' discretisations agree with ours."""
    places = torch.stack(torch.meshgrid(*(torch.linspace(-1, 1, side) for side in shape), indexing="ij"), -1)
    centres = 0.6 * torch.rand(_MAPS, len(shape), generator=torch.Generator().manual_seed(0)) - 0.3
    return torch.stack([torch.exp(-8 * (places - centre).square().sum(-1)) for centre in centres])

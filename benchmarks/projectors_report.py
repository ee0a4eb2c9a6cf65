"""The projector benchmark's tables and plot."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.common import markdown_table
from benchmarks.projectors_cases import ASTRA, BACKENDS, CSR, OURS, Case


@dataclass(frozen=True)
class Measurements:
    """One run.

    Attributes:
        base: the case from which each sweep departs.
        sweeps: cases, by the name of the field that varies.
        seconds: by (case, back end, device); what could not run is absent.
        peaks: multiply-adds per second, by device.
    """

    hardware: str
    base: Case
    sweeps: dict[str, list[Case]]
    seconds: dict[tuple[Case, str, str], float]
    peaks: dict[str, float]


def tables(run: Measurements) -> str:
    peaks = ", ".join(f"{peak / 1e9:.0f} G/s on {device}" for device, peak in run.peaks.items())
    header = ["Beam", "Grid", "Views", "Maps", "Back end", "Device", "ms", "Time / ours on CPU"]
    passes, solves = [], []
    for (case, backend, device), seconds in run.seconds.items():
        grid = f"{case.size}{'²' if case.ndim == 2 else '³'}"
        if case.channels:
            solves.append([grid, case.views, case.channels, device, f"{seconds:.3g}"])
            continue
        ours = run.seconds.get((case, OURS, "cpu"))
        passes.append(
            [case.beam, grid, case.views, case.maps, backend, device, f"{seconds * 1e3:.1f}"]
            + [f"{seconds / ours:.3g}" if ours else "", f"{_nanoseconds_per_sample(case, seconds):.3g}"]
            + [f"{case.multiply_adds / seconds / run.peaks[device]:.1%}"]
        )
    sections = {
        "Targets": (["Ratio on the CPU", "Measured", "Target", "Met"], list(_targets(run))),
        "One forward and one back projection": ([*header, "ns per sample", "Share of peak"], passes),
        "A whole reconstruct of Disks": (["Grid", "Views", "Channels", "Device", "Seconds"], solves),
    }
    introduction = (
        f"# Projector benchmark\n\n{run.hardware}. Multiply-add peak, from a dense product: {peaks}.\n"
        "A sample is one step of one ray through one map, in one direction; it counts as two multiply-adds, "
        "in a cone as four. ASTRA and scikit-image use one thread on the CPU."
    )
    parts = [f"## {title}\n\n{markdown_table(*table)}" for title, table in sections.items() if table[1]]
    return "\n\n".join([introduction, *parts]) + "\n"


def _nanoseconds_per_sample(case: Case, seconds: float) -> float:
    return seconds * 1e9 / (2 * case.samples)


def _targets(run: Measurements) -> Iterator[list[str]]:
    """The targets are set for the default base case; at other sizes they are only a yardstick."""
    base = run.base
    for case, peer, target in [
        (base, ASTRA, 40),
        (base, CSR, 2),
        (replace(base, beam="fan"), ASTRA, 20),
        (replace(base, maps=1), ASTRA, 4),
    ]:
        theirs, ours = (run.seconds.get((case, backend, "cpu")) for backend in (peer, OURS))
        if theirs and ours:
            name = f"{peer} / ours: {case.beam}, {case.size}², {case.views} views, maps={case.maps}"
            yield [name, f"{theirs / ours:.3g}", f"≥ {target}", "yes" if theirs >= target * ours else "no"]
    cases = [case for case in run.sweeps.get("size", []) if (case, OURS, "cpu") in run.seconds]
    if len(cases) > 1:
        first, last = (_nanoseconds_per_sample(c, run.seconds[c, OURS, "cpu"]) for c in (cases[0], cases[-1]))
        name = f"time per sample: {cases[-1].size}² / {cases[0].size}²"
        yield [name, f"{last / first:.3g}", "< 1.5", "yes" if last < 1.5 * first else "no"]


def plot(run: Measurements, path: Path) -> None:
    """One panel per sweep, one line per back end and device."""
    figure = Figure(figsize=(max(8.0, 3.2 * len(run.sweeps)), 4.2), layout="constrained")
    panels = figure.subplots(1, len(run.sweeps), squeeze=False)[0]
    lines = {}
    for axes, (field, cases) in zip(panels, run.sweeps.items(), strict=True):
        ticks = list(range(len(cases))) if field == "beam" else [getattr(case, field) for case in cases]
        for backend, device in dict.fromkeys(key[1:] for key in run.seconds):
            points = [
                (tick, seconds if case.channels else _nanoseconds_per_sample(case, seconds))
                for tick, case in zip(ticks, cases, strict=True)
                if (seconds := run.seconds.get((case, backend, device)))
            ]
            if points:
                style = ("o" if device == "cpu" else "s") + ("" if field == "beam" else "-")
                colour = f"C{BACKENDS.index(backend)}"
                lines[f"{backend} on {device}"] = axes.plot(*zip(*points, strict=True), style, color=colour)[
                    0
                ]
        if field == "channels":
            axes.set(xscale="log", ylabel="seconds for a whole reconstruct")
            axes.set_ylim(0, 1.2 * axes.get_ylim()[1])
        else:
            axes.set(xscale="linear" if field == "beam" else "log", yscale="log", ylabel="ns per ray sample")
        axes.set_xticks(ticks, [str(getattr(case, field)) for case in cases])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xlabel(field)
        axes.grid(alpha=0.3)
    base = run.base
    figure.suptitle(
        f"{run.hardware}\nBase: {base.size}², {base.views} views, {base.maps} maps. Lower is faster."
    )
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=130)

"""The projector benchmark's tables and plot."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.common import Timing, markdown_table
from benchmarks.projectors_cases import ASTRA, BACKENDS, CSR, OURS, PEAK, Case


@dataclass(frozen=True)
class Measurements:
    """One run.

    Attributes:
        base: the case from which each sweep departs.
        sweeps: cases, by the name of the field that varies.
        seconds: by case and device, and then by back end; what could not run is absent.
    """

    hardware: str
    base: Case
    sweeps: dict[str, list[Case]]
    seconds: dict[tuple[Case, str], dict[str, Timing]]


def tables(run: Measurements) -> str:
    peers = [name for name in BACKENDS[1:] if any(name in found for found in run.seconds.values())]
    passes, solves, peaks = [], [], {}
    for (case, device), found in run.seconds.items():
        grid = f"{case.size}{'²' if case.ndim == 2 else '³'}"
        if case.channels:
            solves.append([grid, case.views, case.channels, device, found[OURS]])
            continue
        peaks.setdefault(device, []).extend(case.multiply_adds / 1e9 / time for time in found[PEAK].rounds)
        # Without our own time there is nothing to compare with, and each back end has a row of its own.
        for name in [OURS] if OURS in found else [peer for peer in peers if peer in found]:
            place, own = device if name == OURS else f"{name} on {device}", found[name]
            ratios = [found[peer] / own if peer in found else "" for peer in peers]
            passes.append(
                [case.beam, grid, case.views, case.maps, place, own * 1e3, found[PEAK] / own * 100, *ratios]
            )
    header = ["Beam", "Grid", "Views", "Maps", "Device", "ms", "% of peak", *peers]
    sections = {
        "Targets": (["On the CPU", "Measured", "Target", "Met"], list(_targets(run))),
        "One forward and one back projection": (header, passes),
        "A whole reconstruct of Disks": (["Grid", "Views", "Channels", "Device", "Seconds"], solves),
    }
    rates = "".join(
        f" Peak on {on}: {Timing(tuple(all_))} G multiply-adds a second." for on, all_ in peaks.items()
    )
    introduction = (
        f"# Projector benchmark\n\n{run.hardware}.{rates}\n"
        "Each figure is the median of the rounds, with the lowest and the highest. Under a library's name is "
        "its time over ours. ASTRA and scikit-image use one thread on the CPU."
    )
    parts = [f"## {title}\n\n{markdown_table(*table)}" for title, table in sections.items() if table[1]]
    return "\n\n".join([introduction, *parts]) + "\n"


def _nanoseconds_per_sample(case: Case, seconds: Timing) -> float:
    return seconds.median * 1e9 / (2 * case.samples)


def _targets(run: Measurements) -> Iterator[list[object]]:
    """The targets are set for the default base case; at other sizes they are only a yardstick."""
    base = run.base
    for case, peer, target in [
        (base, ASTRA, 70),
        (base, PEAK, 0.35),
        (base, CSR, 2),
        (replace(base, beam="fan"), ASTRA, 20),
        (replace(base, maps=1), ASTRA, 4),
    ]:
        found = run.seconds.get((case, "cpu"), {})
        if peer in found and OURS in found:
            name = f"{peer} / ours: {case.beam}, {case.size}², {case.views} views, maps={case.maps}"
            ratio = found[peer] / found[OURS]
            yield [name, ratio, f"≥ {target}", "yes" if ratio.median >= target else "no"]
    cases = [case for case in run.sweeps.get("size", []) if OURS in run.seconds.get((case, "cpu"), {})]
    if len(cases) > 1:
        first, last = (_nanoseconds_per_sample(c, run.seconds[c, "cpu"][OURS]) for c in (cases[0], cases[-1]))
        name = f"time per sample: {cases[-1].size}² / {cases[0].size}²"
        yield [name, f"{last / first:.3g}", "< 1.5", "yes" if last < 1.5 * first else "no"]


def plot(run: Measurements, path: Path) -> None:
    """One panel per sweep, one line per back end and device."""
    figure = Figure(figsize=(max(8.0, 3.2 * len(run.sweeps)), 4.2), layout="constrained")
    panels = figure.subplots(1, len(run.sweeps), squeeze=False)[0]
    lines = {}
    for axes, (field, cases) in zip(panels, run.sweeps.items(), strict=True):
        ticks = list(range(len(cases))) if field == "beam" else [getattr(case, field) for case in cases]
        for backend, device in product(BACKENDS, dict.fromkeys(device for _, device in run.seconds)):
            points = [
                (tick, seconds.median if case.channels else _nanoseconds_per_sample(case, seconds))
                for tick, case in zip(ticks, cases, strict=True)
                if (seconds := run.seconds.get((case, device), {}).get(backend))
            ]
            if points:
                style = ("o" if device == "cpu" else "s") + ("" if field == "beam" else "-")
                colour = f"C{BACKENDS.index(backend)}"
                [line] = axes.plot(*zip(*points, strict=True), style, color=colour)
                lines[f"{backend} on {device}"] = line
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

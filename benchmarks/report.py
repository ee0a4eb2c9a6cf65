"""The benchmark's tables and plot."""

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.common import Timing, markdown_table
from benchmarks.projectors_cases import BACKENDS, BANDWIDTH, OURS, PEAK, PROJECTION, Case
from benchmarks.worker import Row


def tables(hardware: str, rows: Sequence[Row]) -> str:
    peers = [name for name in BACKENDS[1:] if any(name in row.seconds for row in rows)]
    on_cpu = {row.case: row.seconds.get(OURS) for row in rows if row.device == "cpu"}
    passes, jobs, peaks = [], [], {}
    for row in rows:
        case, found, note = row.case, row.seconds, row.note.replace("|", "/")
        if case.job != PROJECTION:
            own, cpu = found.get(OURS), on_cpu.get(case) if row.device != "cpu" else None
            gain = f"{cpu.median / own.median:.3g}" if own and cpu else ""
            memory = f"{row.gpu_bytes / 1e9:.2g}" if row.gpu_bytes else ""
            jobs.append(
                [case.title, case.grid, case.views, case.channels, row.device, own or "", gain, memory, note]
            )
            continue
        scan = [case.beam, case.grid, case.views, case.maps]
        if not found:
            passes.append([*scan, row.device, *[""] * (3 + len(peers)), note])
            continue
        peaks.setdefault(row.device, []).extend(
            case.multiply_adds / 1e9 / time for time in found[PEAK].rounds
        )
        # Without our own time there is nothing to compare with, and each back end has a row of its own.
        for name in [OURS] if OURS in found else [peer for peer in peers if peer in found]:
            place, own = row.device if name == OURS else f"{name} on {row.device}", found[name]
            shares = [found[limit] / own * 100 for limit in (PEAK, BANDWIDTH)]
            ratios = [found[peer] / own if peer in found else "" for peer in peers]
            passes.append([*scan, place, own * 1e3, *shares, *ratios, note])
    sections = {
        "One forward and one back projection": (
            ["Beam", "Grid", "Views", "Maps", "Device", "ms", "% of peak", "% of bandwidth", *peers, "Note"],
            passes,
        ),
        "Whole jobs": (
            [
                "Job",
                "Grid",
                "Views",
                "Channels",
                "Device",
                "Seconds",
                "CPU's time over it",
                "GPU GB",
                "Outcome",
            ],
            jobs,
        ),
    }
    rates = "".join(
        f" Peak on {on}: {Timing(tuple(all_))} G multiply-adds a second." for on, all_ in peaks.items()
    )
    introduction = (
        f"# Benchmark\n\n{hardware}.{rates}\n"
        "Each figure is the median of the rounds, with the lowest and the highest. Under a library's name is "
        "its time over ours; it is blank where that library cannot run the case, or its matrix does not fit. "
        "ASTRA and scikit-image use one thread on the CPU."
    )
    parts = [f"## {title}\n\n{markdown_table(*table)}" for title, table in sections.items() if table[1]]
    return "\n\n".join([introduction, *parts]) + "\n"


def plot(title: str, sweeps: Mapping[str, Sequence[Case]], rows: Sequence[Row], path: Path) -> None:
    """A panel for each of the projector's `sweeps`, by the field that varies; below them, the whole jobs."""
    jobs = [row for row in rows if row.case.job != PROJECTION]
    heights = [height for height in (3.8 * bool(sweeps), (1.0 + 0.3 * len(jobs)) * bool(jobs)) if height]
    figure = Figure(figsize=(max(10.0, 3.2 * len(sweeps)), sum(heights) + 0.6), layout="constrained")
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    if sweeps:
        panels, lines = parts[0].subplots(1, len(sweeps), squeeze=False)[0], {}
        for axes, (field, cases) in zip(panels, sweeps.items(), strict=True):
            _draw_sweep(axes, field, cases, rows)
            lines |= {line.get_label(): line for line in axes.lines}
        parts[0].legend(lines.values(), lines.keys(), loc="outside lower center", ncols=5, frameon=False)
    if jobs:
        _draw_jobs(parts[-1].subplots(), jobs)
    figure.suptitle(title)
    figure.savefig(path, dpi=130)


def _draw_sweep(axes: Axes, field: str, cases: Sequence[Case], rows: Sequence[Row]) -> None:
    ticks = list(range(len(cases))) if field == "beam" else [getattr(case, field) for case in cases]
    seconds = {(row.case, row.device): row.seconds for row in rows}
    for backend, device in product(BACKENDS, dict.fromkeys(row.device for row in rows)):
        points = [
            (tick, timing.median * 1e9 / (2 * case.samples))
            for tick, case in zip(ticks, cases, strict=True)
            if (timing := seconds.get((case, device), {}).get(backend))
        ]
        if points:
            style = ("o" if device == "cpu" else "s") + ("" if field == "beam" else "-")
            colour, label = f"C{BACKENDS.index(backend)}", f"{backend} on {device}"
            axes.plot(*zip(*points, strict=True), style, color=colour, label=label)
    if axes.lines:
        axes.set(xscale="linear" if field == "beam" else "log", yscale="log")
    axes.set(xlabel=field, ylabel="ns per ray sample")
    axes.set_xticks(ticks, [str(getattr(case, field)) for case in cases])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3)


def _draw_jobs(axes: Axes, rows: Sequence[Row]) -> None:
    for place, row in enumerate(rows):
        if timing := row.seconds.get(OURS):
            axes.plot(timing.median, place, "o" if row.device == "cpu" else "s", color="C0")
            axes.annotate(f"{timing.median:.3g}", (timing.median, place), (6, -3), textcoords="offset points")
        else:
            within = {"transform": axes.get_yaxis_transform(), "in_layout": False, "parse_math": False}
            axes.text(0.01, place, row.note[:70], va="center", color="grey", **within)
    axes.set(xscale="log" if axes.lines else "linear", xlabel="seconds", xmargin=0.1)
    axes.set_yticks(range(len(rows)), [f"{row.case} on {row.device}" for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.3)

"""The reliability diagram: what results claim, against how often it is true."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from experiments.trust.scores import Record

_EDGES = [0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.98, 1.001]


def draw_reliability(records: list[Record], path: Path) -> None:
    figure = Figure(figsize=(9, 4.3), layout="constrained")
    names, regions = figure.subplots(1, 2)
    tested = [name for one in records for name in one["names"] if name["probability"] is not None]
    claims = np.array([[name["probability"], name["right"]] for name in tested]).reshape(-1, 2)
    bins = np.digitize(claims[:, 0], _EDGES)
    for number in np.unique(bins):
        stated, right = claims[bins == number].T
        low, high = stats.binomtest(int(right.sum()), len(right)).proportion_ci(0.95, "wilson")
        share = right.mean()
        bars = np.clip([[share - low], [high - share]], 0, None)
        names.errorbar(stated.mean(), share, bars, fmt="o", color="C0", capsize=3)
        names.annotate(len(right), (stated.mean(), low), (0, -12), textcoords="offset points", ha="center")
    names.set(
        title="Names (95% bars; counts below)", xlabel="Stated probability", ylabel="Share that is right"
    )

    levels = np.linspace(0, 0.999, 200)
    sound = [value for one in records if one["flaw"] == "none" for value in one["deviations"]]
    groups = {
        "right model, material present": [value for value in sound if value["present"]],
        "right model, material absent": [value for value in sound if not value["present"]],
        "flawed model": [value for one in records if one["flaw"] != "none" for value in one["deviations"]],
    }
    for label, values in groups.items():
        sizes = np.abs([value["z"] for value in values])
        covered = (sizes[:, None] <= stats.norm.ppf((1 + levels) / 2)).sum(0) / max(len(sizes), 1)
        regions.plot(levels, covered, label=f"{label} ({len(values)})")
    regions.set(
        title="Means of regions", xlabel="Stated level of the interval", ylabel="Share that covers the truth"
    )
    regions.legend(loc="lower right", frameon=False)
    for axes in (names, regions):
        axes.plot([0, 1], [0, 1], ":", color="grey", zorder=0)
        axes.set(xlim=(-0.02, 1.07), ylim=(-0.08, 1.04))
    figure.savefig(path, dpi=110)

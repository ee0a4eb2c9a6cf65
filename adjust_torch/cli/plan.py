"""`python -m adjust_torch.cli.plan`: the noise that each material will have, and the best thresholds."""

import argparse
import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from adjust_torch.cli.failures import exit_code
from adjust_torch.errors import InputError

if TYPE_CHECKING:
    from adjust_torch.physics.planning import ScanPlan

_EXAMPLE = (
    "adjust-plan H2O I Au --through H2O=30 --photons 1e6 --edges 25 40 55 70 120 --kvp 120 --filters Al=2"
)
_DATASHEET = ("kvp", "filters", "sensor", "anode", "thickness", "resolution", "charge_sharing")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="adjust-plan",
        description="The least noise that each material can have in one ray, and the best thresholds.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    lengths = {"nargs": "+", "action": "extend", "metavar": "MATERIAL=MM"}
    parser.add_argument("materials", nargs="+", help="those to be told apart")
    parser.add_argument("--through", required=True, help="what the ray crosses", **lengths)  # type: ignore[arg-type]
    parser.add_argument("--photons", required=True, type=float, help="counted in one open ray, over all bins")
    parser.add_argument("--best-for", nargs="+", metavar="MATERIAL", help="whose noise to minimise (all)")
    parser.add_argument("--scanner", metavar="FILE", help="a calibrated scanner, in place of a datasheet")
    sheet = parser.add_argument_group("the datasheet")
    sheet.add_argument("--edges", nargs="+", type=float, metavar="KEV", help="thresholds, and the top energy")
    sheet.add_argument("--kvp", type=float)
    sheet.add_argument("--filters", help="in the beam", **lengths)  # type: ignore[arg-type]
    sheet.add_argument("--anode", help="W unless given")
    sheet.add_argument("--sensor", help="CdTe (unless given), CZT, GaAs or Si")
    sheet.add_argument("--thickness", type=float, metavar="MM", help="of the sensor")
    sheet.add_argument("--resolution", type=float, metavar="KEV", help="full width at half maximum at 60 keV")
    sheet.add_argument("--charge-sharing", type=float, help="counts in the tail for each one in the peak")
    arguments = parser.parse_args(argv)
    return exit_code(lambda: print(_described(_plan(arguments))))


def _plan(arguments: argparse.Namespace) -> "ScanPlan":
    sheet = {name: value for name in _DATASHEET if (value := getattr(arguments, name)) is not None}
    if (sheet or arguments.edges) if arguments.scanner else not (arguments.edges and "kvp" in sheet):
        raise InputError("Give either --scanner FILE, or a datasheet with at least --edges and --kvp.")
    through, sheet["filters"] = _lengths(arguments.through), _lengths(arguments.filters or [])

    from adjust_torch.physics.planning import plan_scan
    from adjust_torch.physics.scanner import Scanner

    scanner = (
        Scanner.load(arguments.scanner)
        if arguments.scanner
        else Scanner.from_datasheet(arguments.edges, **sheet)
    )
    return plan_scan(scanner, arguments.materials, through, arguments.photons, best_for=arguments.best_for)


def _lengths(words: list[str]) -> dict[str, float]:
    """A material that is named twice is crossed twice."""
    lengths: dict[str, float] = {}
    for word in words:
        try:
            name, length = word.rsplit("=", 1)
            lengths[name] = lengths.get(name, 0.0) + float(length)
        except ValueError:
            raise InputError(f"{word!r} must be a material and its millimetres, as in H2O=30.") from None
    return lengths


def _described(plan: "ScanPlan") -> str:
    columns = {"present": plan.noise} | ({} if plan.best_noise is None else {"best": plan.best_noise})
    width = max(len("material"), *map(len, plan.noise))
    lines = [
        "Least noise of one ray, in g/ml times mm:",
        "material".ljust(width) + "".join(f"{c:>12}" for c in columns),
    ]
    lines += [
        name.ljust(width) + "".join(f"{one[name]:12.3g}" for one in columns.values()) for name in plan.noise
    ]
    lines += ["", "Counts in the present bins: " + " ".join(f"{count:.3g}" for count in plan.counts)]
    if plan.bin_edges is None or plan.best_bin_edges is None:
        lines.append("This scanner has no model of a counting sensor, so other thresholds cannot be tried.")
    else:
        for title, edges in (("Present", plan.bin_edges), ("Best", plan.best_bin_edges)):
            lines.append(f"{title} bin edges, keV: " + " ".join(f"{edge:g}" for edge in edges))
    if lost := [name for name, noise in plan.noise.items() if math.isinf(noise)]:
        lines.append(
            f"These bins cannot separate {', '.join(lost)}. Each material needs a bin that gets photons, "
            "and an attenuation that the others cannot mimic."
        )
    return "\n".join(lines)


if __name__ == "__main__":
    sys.exit(main())

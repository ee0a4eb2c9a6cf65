"""`python -m adjust_torch.cli.measure`: means and errors over regions, from a result's file alone."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from adjust_torch.cli import folder as names
from adjust_torch.cli.arguments import typed_config
from adjust_torch.cli.failures import exit_code
from adjust_torch.cli.table import one_line
from adjust_torch.errors import InputError

_KEYS = ("regions", "region_names", "units")
_HELP = """\
  adjust-measure out tumour.seg.nrrd --csv tumour.csv
  adjust-measure out/result.h5 labels.tif "region_names={1:tumour,2:heart}" units=mg/ml
  adjust-measure out "regions={vial:{centre:[40,60],radius:8}}"

keys, as in a run:
  regions       a label file (TIFF, PNG, NPY, NIfTI, NRRD, or a segmentation of 3D Slicer), or named outlines;
                without it, the regions that the result was solved with
  region_names  of that file's labels: a table, or as in {1:tumour,2:heart}
  units         auto, native, fraction or mg/ml"""


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="adjust-measure",
        description="Each material's mean and standard error in regions of a finished result.",
        epilog=_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("result", type=Path, help="result.h5, or the folder that holds it")
    parser.add_argument("words", nargs="*", metavar="LABELS | KEY=VALUE")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the table, as regions.csv is")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")
    return exit_code(lambda: _measure(parser.parse_intermixed_args(argv)))


def _measure(arguments: argparse.Namespace) -> None:
    files = [word for word in arguments.words if "=" not in word or Path(word).exists()]
    words = [word for word in arguments.words if word not in files]
    keys = [word.partition("=")[0] for word in words] + ["regions"] * len(files)
    if not set(keys) <= set(_KEYS) or keys.count("regions") > 1:
        raise InputError(f"adjust-measure takes a result, one label file, and the keys {', '.join(_KEYS)}.")
    config, path = typed_config(words), arguments.result.expanduser()

    from adjust_torch.cli.inputs import warn
    from adjust_torch.cli.progress import watching
    from adjust_torch.cli.summary import region_rows, regions_tables, verdict_text
    from adjust_torch.io.results_export import save_csv
    from adjust_torch.pipeline.measure import measured

    regions = files[0] if files else config["regions"]
    with watching():
        path = path / names.RESULT if path.is_dir() else path
        found = measured(path, regions, config["region_names"], config["units"])
    amounts, shares = found.amounts(), found.shares
    if not (amounts or shares):
        raise InputError(f"{path} holds no regions. Give a label file, or regions=...")
    blocks = [
        "\n".join(map(one_line, found.notes)),
        *regions_tables(amounts, shares),
        verdict_text(found.result),
    ]
    print("\n\n".join(filter(None, blocks)), flush=True)
    warn(found.result.warnings)
    if arguments.csv:
        save_csv(arguments.csv.expanduser(), region_rows(amounts, shares), arguments.overwrite)
        print(f"Wrote {arguments.csv}.")


if __name__ == "__main__":
    sys.exit(main())

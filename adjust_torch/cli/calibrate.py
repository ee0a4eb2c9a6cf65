"""`python -m adjust_torch.cli.calibrate`: fit a scanner to slabs, and write it with a page on the fit."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from adjust_torch.checks import Checked, Positive
from adjust_torch.cli import settings
from adjust_torch.cli.arguments import typed_config
from adjust_torch.cli.config import Config
from adjust_torch.cli.failures import exit_code
from adjust_torch.cli.folder import occupied, save_or_rescue, taken
from adjust_torch.cli.table import one_line
from adjust_torch.errors import InputError

SCANNER, PAGE = "scanner.h5", "calibration.html"

_OWN_KEYS = ("+slabs=null", "+frames=null")
_KEYS = """\
  adjust-calibrate data.path=slabs.npz slabs=slabs.csv scanner.kvp=120 +scanner.filters.Al=2 output_dir=cal

keys:
  data.path, data.*  the counts behind the slabs and the flat field, read as a scan whose views are the slabs
  geometry.*         the distances of a fan or cone, which give each ray's slant through the slabs
  slabs              a table with a row for each slab and a column of mm for each material, headed as in
                     C5H8O2@1.18,Al; null takes the arrays materials, densities and thicknesses of the file
  frames             how many each exposure is the mean of; null takes the file's array frames, or else 1
  scanner.*          the datasheet: kvp, anode, filters, sensor, thickness, resolution, charge_sharing;
                     scanner=file scanner.path=... starts from an earlier calibration instead
  output_dir         for scanner.h5 and calibration.html; overwrite=true replaces earlier ones"""


@dataclass(frozen=True)
class _SlabKeys(Checked):
    slabs: Any
    frames: Positive | None


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="adjust-calibrate",
        description="Fit a scanner to the counts behind slabs of known materials.",
        epilog=_KEYS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("words", nargs="*", metavar="KEY=VALUE")
    return exit_code(lambda: _calibrate(_config(parser.parse_args(argv).words)))


def _config(typed: list[str]) -> Config:
    config = typed_config(typed, "data=file", "scanner=datasheet", *_OWN_KEYS)
    if config["slab"] is not None or config["scanner"]["kind"] == "none":
        raise InputError("A calibration takes slabs=table.csv and a scanner; --help lists its keys.")
    return config


def _calibrate(config: Config) -> None:
    folder, overwrite = Path(config["output_dir"]).expanduser(), config["overwrite"]
    with taken(folder):
        if not overwrite and (earlier := [name for name in (SCANNER, PAGE) if (folder / name).exists()]):
            raise occupied(folder / earlier[0])
        _fit_and_write(config, folder, overwrite)


def _fit_and_write(config: Config, folder: Path, overwrite: bool) -> None:
    keys, data = settings.picked(_SlabKeys, config), config["data"]

    from adjust_torch.cli.inputs import warn
    from adjust_torch.cli.progress import deferred_interruption, watching
    from adjust_torch.evaluation.report import render_calibration
    from adjust_torch.pipeline.calibration import calibrate_from_files
    from adjust_torch.storage import write_text

    with watching() as bar:
        bar.advance("fitting the scanner", 0, None)
        fit, notes = calibrate_from_files(
            settings.scan_path(data),
            settings.spectral_settings(config),
            keys.slabs,
            keys.frames,
            config["geometry"],
            device=config["device"],
            progress=partial(bar.advance, "calibrating the pixels"),
            **settings.reading_options(data),
        )
    with deferred_interruption("Stopping once the scanner is saved.") as interruption:
        save_or_rescue(
            lambda path: fit.scanner.save(path, overwrite), folder / SCANNER, "Copy it from there."
        )
        (folder / PAGE).unlink(missing_ok=True)  # It would describe the earlier scanner.
    if interruption.is_set():
        raise KeyboardInterrupt(f"The scanner is saved as {folder / SCANNER}.")
    print(*map(one_line, notes), sep="\n")
    kept = fit.residual.shape[1] - len(fit.outliers)
    print(f"\n{fit.scanner} misses {kept} slabs by {fit.misfit:.2%} of their counts.", flush=True)
    warn(fit.warnings)
    write_text(folder / PAGE, render_calibration(fit, notes), overwrite)
    print(f"Wrote {folder / PAGE}. Solve with scanner=file scanner.path={folder / SCANNER}")


if __name__ == "__main__":
    sys.exit(main())

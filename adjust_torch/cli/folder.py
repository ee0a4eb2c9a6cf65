"""The names of the files in a run's folder, and the check that the folder can take them."""

import tempfile
from pathlib import Path

import yaml

from adjust_torch.cli.config import Config
from adjust_torch.errors import InputError
from adjust_torch.io.results_export import earlier_images
from adjust_torch.pipeline.settings import CHECKPOINT as CHECKPOINT
from adjust_torch.pipeline.settings import PARTS as PARTS

RESULT = "result.h5"
SUMMARY = "summary.json"
CONFIGURATION = "resolved_config.yaml"
OVERVIEW = "maps.png"
REPORT = "report.html"
SPECTRA = "fitted_spectra.csv"
REGIONS = "regions.csv"
TIFFS = "tiff"


def earlier_files(folder: Path) -> list[Path]:
    """What an earlier run has written there, apart from its checkpoint."""
    named = [folder / name for name in (RESULT, SUMMARY, CONFIGURATION, OVERVIEW, REPORT, SPECTRA, REGIONS)]
    return [path for path in named if path.exists()] + earlier_images(folder)


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that holds a result or cannot be written to. Leaves nothing behind."""
    try:
        if not overwrite and (earlier := earlier_files(folder)):
            raise InputError(
                f"{folder} already holds {earlier[0].name}. Choose another output_dir, or add "
                "overwrite=true to replace the earlier result."
            )
        deepest = (folder / TIFFS).absolute()
        nearest = next(path for path in (deepest, *deepest.parents) if path.exists() or path.is_symlink())
        for path in {nearest, folder} if folder.exists() else {nearest}:
            with tempfile.TemporaryFile(dir=path, buffering=0) as probe:
                probe.write(b"\0")
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another output_dir.") from None


def is_finished(folder: Path, config: Config) -> bool:
    """Whether the folder holds a complete run of this very configuration."""
    if not ((folder / SUMMARY).exists() and (folder / CONFIGURATION).exists()):
        return False
    recorded = yaml.safe_load((folder / CONFIGURATION).read_text(encoding="utf-8"))
    return all(recorded.get(key) == config[key] for key in config.keys() - {"overwrite", "output_dir"})

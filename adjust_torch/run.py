"""The command line: `python -m adjust_torch.run --help`."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from adjust_torch.cli.allocator import return_large_arrays
from adjust_torch.cli.arguments import check_added_keys, hint, quoted, unread_keys, unused_keys
from adjust_torch.cli.config import CONFIG_DIR, checked_config
from adjust_torch.cli.escapes import restored
from adjust_torch.cli.failures import AT_THE_END, explanation, forgiving_output, interrupted
from adjust_torch.cli.folder import is_finished
from adjust_torch.cli.help import help_text
from adjust_torch.cli.imports import look_in_working_folder, without_collections
from adjust_torch.cli.table import one_line

_WANTS_TRACEBACK = os.environ.get("HYDRA_FULL_ERROR") == "1"


def main() -> None:
    """Exits with one line on what went wrong. HYDRA_FULL_ERROR=1 in the environment gives a traceback."""
    if not {"-h", "--help"}.isdisjoint(sys.argv[1:]):
        print(help_text())
        return
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises errors rather than printing them.
    return_large_arrays()
    look_in_working_folder()
    atexit.register(gc.freeze)  # Spares the exit a search for garbage among all the libraries' objects.
    with _exit_in_one_line():
        sys.argv[1:] = quoted(sys.argv[1:])
        with AT_THE_END:
            _run()


@hydra.main(config_path=str(CONFIG_DIR), config_name="config", version_base="1.3")
def _run(composed: DictConfig) -> None:
    launch = HydraConfig.get()
    is_sweep = launch.mode == RunMode.MULTIRUN
    # In a sweep Hydra takes the error, goes on with the other jobs, and then names the one that failed.
    with nullcontext() if is_sweep else _exit_in_one_line():
        config, overrides = checked_config(composed), restored(list(launch.overrides.task))
        check_added_keys(overrides, list(launch.runtime.choices), config)
        if unused := ", ".join(unused_keys(overrides, config)):
            print(f"warning: Not used with data=file, only in a simulation: {unused}.", file=sys.stderr)
        for sentence in unread_keys(composed):
            print(f"warning: {one_line(sentence)}", file=sys.stderr)
        if is_sweep:
            config["output_dir"] = launch.runtime.output_dir
            if not config["overwrite"] and is_finished(Path(config["output_dir"]), config, overrides):
                print(f"{config['output_dir']} already holds this run.")
                return

        is_first_job = "torch" not in sys.modules
        with without_collections():
            from adjust_torch.cli.job import run_job  # Only now, so that hints do not wait for torch.

            if is_first_job:
                gc.freeze()  # What torch has loaded never becomes garbage, so no collection need search it.
        with forgiving_output():
            run_job(config, overrides)


@contextmanager
def _exit_in_one_line() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interruption:
        sys.exit(interrupted(interruption))
    except Exception as error:
        if _WANTS_TRACEBACK or (message := _explanation(error)) is None:
            raise
        sys.exit(f"error: {one_line(message)}")


def _explanation(error: Exception) -> str | None:
    if isinstance(error, HydraException | OmegaConfBaseException):
        return hint(error, sys.argv[1:])
    return str(error) if isinstance(error, yaml.YAMLError) else explanation(error)


if __name__ == "__main__":
    main()

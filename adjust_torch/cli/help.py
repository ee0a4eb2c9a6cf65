"""`--help`, read straight from the configuration files. Hydra's own takes seconds to list the groups."""

import textwrap

from adjust_torch.cli.config import CONFIG_DIR, group_choices

_WIDTH = 110
_TEMPLATE = """\
Turn spectral CT sinograms into named material maps.

  python -m adjust_torch.run +experiment=disks output_dir=out
  python -m adjust_torch.run +experiment=noise phantom=thorax size=128 views=60
  python -m adjust_torch.run -m +experiment=disks solver=adjust,aapm,ru seed=0,1
  python -m adjust_torch.run data=file data.path=scan.npz dictionary=file dictionary.path=spectra.csv

Experiments, chosen with +experiment=NAME:
{experiments}

Groups, chosen with GROUP=NAME:
{groups}

Keys, set with KEY=VALUE:
{keys}

Each group has keys of its own, such as solver.max_iterations. Add "--cfg job" to a command to see them all.
-m sweeps over comma-separated values, --config-dir adds your own files, --hydra-help lists more flags."""


def help_text() -> str:
    groups = group_choices()
    experiments = [_row(name, _description(name)) for name in groups.pop("experiment")]
    # The paragraphs between the list of defaults and Hydra's own settings.
    keys = (CONFIG_DIR / "config.yaml").read_text(encoding="utf-8").split("\n\n")[1:-1]
    return _TEMPLATE.format(
        experiments="\n".join(experiments),
        groups="\n".join(_row(group, ", ".join(choices)) for group, choices in groups.items()),
        keys=textwrap.indent("\n".join(keys), "  "),
    )


def _description(experiment: str) -> str:
    lines = (CONFIG_DIR / "experiment" / f"{experiment}.yaml").read_text(encoding="utf-8").splitlines()
    return " ".join(line[2:] for line in lines if line.startswith("# ") and "@package" not in line)


def _row(name: str, text: str) -> str:
    return textwrap.fill(text or "-", _WIDTH, initial_indent=f"  {name:<16} ", subsequent_indent=" " * 19)

"""The main job against ASTRA's CPU projector, in one run: `python -m benchmarks.disks [key=value ...]`."""

import json
import sys
import tempfile
from pathlib import Path

from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load, solve
from benchmarks.common import CPU, best_time, hardware, markdown_table, measure_python
from benchmarks.projectors_cases import Case, seconds_for


def main() -> None:
    overrides = ["+experiment=disks", "device=cpu", *sys.argv[1:]]
    config = compose_config(*overrides)
    inputs = load(config)
    maps = len(inputs.true_materials)
    astra = seconds_for(Case("parallel", config["size"], config["views"], maps), "astra", CPU, budget=5)
    if astra is None:
        sys.exit("ASTRA is the yardstick of this benchmark, but it is not installed.")
    # The warm-up call also fills the caches on disk, so the command below is warm too.
    call = best_time(lambda: solve(config, inputs), budget=5)
    with tempfile.TemporaryDirectory() as folder:
        command, peak = measure_python("-m", "adjust_torch.run", *overrides, f"output_dir={folder}")
        summary = json.loads((Path(folder) / "summary.json").read_text())

    timings = {
        f"ASTRA CPU, forward and back, {maps} maps": astra,
        "warm `reconstruct` call": call,
        "whole warm command": command,
    }
    rows = [(name, f"{seconds:.2f}", f"{seconds / astra:.2f}") for name, seconds in timings.items()]
    print(f"{hardware()}\n\n{markdown_table(['', 'seconds', 'ASTRA passes'], rows)}\n")
    print(f"The command peaks at {peak / 1e9:.2f} GB.")
    print(f"{', '.join(summary['materials'])}: {summary['psnr']:.2f} dB, SSIM {summary['ssim']:.4f}.")


if __name__ == "__main__":
    main()

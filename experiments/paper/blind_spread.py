"""What the scores of RU and UR depend on: the factorisation, its start, rounding and the maps' scale."""

from dataclasses import replace

import torch

from adjust_torch.cli import stages
from adjust_torch.cli.config import compose_config
from adjust_torch.cli.inputs import Inputs
from adjust_torch.evaluation.metrics import score
from benchmarks.common import markdown_table
from experiments.paper.cases import CASES

_FACTORISATIONS = {
    "Default": [],
    "Least squares alone": ["solver.max_iterations=100", "solver.als_iterations=100"],
}
_CASES = ("disks", "shepp_logan", "thorax", "mory_high_dose")
_SEEDS, _ROUNDING = 3, 1e-7


def main() -> None:
    header = ["Case", *(f"{name}: {what}" for name in _FACTORISATIONS for what in ("PSNR", "rounding"))]
    header.append("Unit spectra: change")
    rows = []
    for title, words in ((case.title, case.words) for case in CASES if case.name in _CASES):
        case = [*words.split(), "size=48", "views=60", "device=cpu"]
        inputs = stages.load(compose_config(*case))
        for solver in ("ru", "ur"):
            cells = [_spread(inputs, [*case, f"solver={solver}", *more]) for more in _FACTORISATIONS.values()]
            rows.append(
                [
                    f"{title}, {solver.upper()}",
                    *cells[0],
                    *cells[1],
                    _rescaled(inputs, [*case, f"solver={solver}"]),
                ]
            )
    print(markdown_table(header, rows), flush=True)
    _print_morys_singular_values()


def _spread(inputs: Inputs, settings: list[str]) -> list[str]:
    """The range of the PSNR over the seeds, and its largest change when the data move by their last digit."""
    scores = [_psnr(inputs, [*settings, f"seed={seed}"]) for seed in range(_SEEDS)]
    nudge = _ROUNDING * torch.randn(inputs.sinograms.shape, generator=torch.Generator().manual_seed(0))
    nudged = replace(inputs, sinograms=inputs.sinograms * (1 + nudge))
    change = max(abs(_psnr(nudged, [*settings, f"seed={seed}"]) - one) for seed, one in enumerate(scores))
    return [f"{min(scores):.1f} to {max(scores):.1f}", f"{change:.2f}"]


def _rescaled(inputs: Inputs, settings: list[str]) -> str:
    """The change of the PSNR when each spectrum has length 1, as MATLAB's nnmf returns it to the authors."""
    result = stages.solve(compose_config(*settings), inputs)
    theirs = result.maps * result.spectra.norm(dim=1)[:, None, None]
    before, after = (score(maps, inputs.truth, normalise=True).psnr for maps in (result.maps, theirs))
    return f"{after - before:+.1f}"


def _psnr(inputs: Inputs, settings: list[str]) -> float:
    config = compose_config(*settings)
    scores = stages.score(config, inputs, stages.solve(config, inputs))
    assert scores is not None
    return scores.psnr


def _print_morys_singular_values() -> None:
    noisy, clean = (stages.load(compose_config("+experiment=mory", *more)) for more in ([], ["noise=none"]))
    for name, values in (("signal", clean.sinograms), ("noise", noisy.sinograms - clean.sinograms)):
        print(f"Mory, {name}:", *(f"{value:.3g}" for value in torch.linalg.svdvals(values.flatten(1))[:3]))
    assert clean.truth is not None
    print(f"Mory, empty maps: {-10 * clean.truth.square().mean((1, 2)).log10().mean():.1f} dB")


if __name__ == "__main__":
    main()

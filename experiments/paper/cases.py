"""The paper's cases as configurations of a run, with the PSNR and SSIM that it published for them."""

from dataclasses import dataclass, field

from omegaconf import OmegaConf

from adjust_torch.cli.config import CONFIG_DIR

Figures = tuple[float, float]

MAIN = ("adjust", "aapm", "nnls")
BLIND = ("ru", "ur", "cjoint")
ONE_STEP = ("cai", "weidinger", "long", "mechlem", "barber")
SOLVERS = (*MAIN, *BLIND, *ONE_STEP)


@dataclass(frozen=True)
class Case:
    """One scan and the solvers that are run on it.

    Attributes:
        words: what `python -m adjust_torch.run` would be given.
        published: by solver; the paper's "ADJUST" is "aapm".
        authors_data: whether the authors' own phantom and tables replace ours.
        quick: whether the quick mode includes it.
    """

    name: str
    title: str
    words: str
    published: dict[str, Figures] = field(default_factory=dict)
    solvers: tuple[str, ...] = MAIN
    authors_data: bool = False
    quick: bool = False


_TITLES = {"shepp_logan": "Shepp-Logan", "disks": "Disks", "thorax": "Thorax", "mory": "Mory"}

# ADJUST, RU, UR and cJoint; on Mory, then the one-step methods.
_COMPARISON = {
    "disks": [(33.32, 0.9925), (19.50, 0.8970), (21.22, 0.8975), (23.72, 0.8882)],
    "shepp_logan": [(23.12, 0.9599), (16.41, 0.2433), (16.66, 0.4497), (13.74, 0.1077)],
    "thorax": [(36.68, 0.9198), (19.92, 0.6902), (20.96, 0.6094), (19.11, 0.7628)],
    "mory": [(21.94, 0.9616), (20.35, 0.4413), (16.44, 0.6720), (16.03, 0.4119)]
    + [(19.54, 0.6034), (19.33, 0.6131), (19.62, 0.6187), (14.45, 0.2159), (19.41, 0.6460)],
}
_TEN_BINS = {
    "shepp_logan": [(10.94, 0.6228), (9.04, 0.0213), (9.39, 0.3773), (7.26, 0.0209)],
    "thorax": [(33.05, 0.9707), (21.22, 0.6820), (19.64, 0.6579), (17.95, 0.7608)],
}
_LIMITED = {
    "sparse_angle": {"shepp_logan": (20.27, 0.9435), "disks": (33.05, 0.9924)},
    "limited_view": {"shepp_logan": (18.41, 0.9112), "disks": (26.31, 0.9807)},
    "sparse_channels": {"shepp_logan": (23.04, 0.9670), "disks": (36.76, 0.9929)},
}
_NOISE = {
    "shepp_logan": {1: (25.68, 0.9738), 10: (22.53, 0.9012), 20: (18.68, 0.7076)},
    "disks": {1: (39.20, 0.9989), 10: (32.44, 0.9779), 20: (35.53, 0.9785)},
    "thorax": {1: (29.70, 0.8716), 10: (25.93, 0.8474), 20: (23.33, 0.8464)},
}


def _words(experiment: str, phantom: str) -> str:
    return f"+experiment={experiment} phantom={phantom}"


def _compared(phantom: str, figures: list[Figures], ten_bins: bool) -> Case:
    published = dict(zip(("aapm", *BLIND, *ONE_STEP), figures, strict=False))
    return Case(
        name=f"ten_bins_{phantom}" if ten_bins else phantom,
        title=_TITLES[phantom] + ", ten bins" * ten_bins,
        words=_words("ten_bins" if ten_bins else phantom, phantom),
        published=published,
        solvers=tuple(solver for solver in SOLVERS if solver in MAIN or solver in published),
        quick=phantom == ("thorax" if ten_bins else "mory"),
    )


def _all_cases() -> list[Case]:
    cases = [_compared(phantom, figures, False) for phantom, figures in _COMPARISON.items()]
    cases.append(
        Case(  # The paper does not state Mory's dose, and the methods without a prior depend on it.
            "mory_high_dose",
            "Mory, high dose",
            "+experiment=mory noise=paper noise.photons=4.5e6",
            dict(zip(("aapm", *BLIND), _COMPARISON["mory"], strict=False)),
            MAIN + BLIND,
        )
    )
    cases += [_compared(phantom, figures, True) for phantom, figures in _TEN_BINS.items()]
    for pattern, by_phantom in _LIMITED.items():
        for phantom, figures in by_phantom.items():
            name, title = f"{pattern}_{phantom}", f"{_TITLES[phantom]}, {pattern.replace('_', ' ')}"
            words, quick = _words(pattern, phantom), name == "sparse_channels_disks"
            cases.append(Case(name, title, words, {"aapm": figures}, quick=quick))
    for phantom, by_percent in _NOISE.items():
        for percent, figures in by_percent.items():
            name, title = f"noise_{percent}_{phantom}", f"{_TITLES[phantom]}, {percent}% noise"
            words, quick = (
                f"{_words('noise', phantom)} noise.gaussian_percent={percent}",
                name == "noise_1_thorax",
            )
            cases.append(Case(name, title, words, {"aapm": figures}, quick=quick))
    cases += [
        Case(
            "thorax_authors",
            "Thorax, the authors' files",
            _words("thorax", "thorax"),
            {"aapm": _COMPARISON["thorax"][0]},
            authors_data=True,
            quick=True,
        ),
        Case(
            "thorax_shapes",
            "Thorax, as shapes",
            "+experiment=thorax phantom.pixelated=false",
        ),
        Case("mixed_disks", "Mixed Disks", "+experiment=mixed_disks", {}, MAIN + BLIND, quick=True),
        Case(
            "shepp_logan_3d",
            "Shepp-Logan 3D",
            "+experiment=shepp_logan_3d",
            {"aapm": (26.67, 0.9763)},
            quick=True,
        ),
    ]
    sweep = OmegaConf.load(CONFIG_DIR / "experiment" / "rho.yaml").hydra.sweeper.params["solver.rho"]
    for index, rho in enumerate(sweep.split(",")):
        words = f"+experiment=rho solver.rho={rho} solver.check_every=1"
        cases.append(Case(f"rho_{rho}", f"Shepp-Logan, ρ = {rho}", words, solvers=("aapm",), quick=index < 2))
    return cases


CASES = _all_cases()

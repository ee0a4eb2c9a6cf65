from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.evaluation import figures
from adjust_torch.evaluation.digits import three_digits
from adjust_torch.evaluation.misfit import misfit
from adjust_torch.evaluation.report import render_report
from adjust_torch.solvers import Confidence

NAMES = ['"><script>alert(1)</script>', r"_$\oops{$ 鉄 {{ 7*7 }}"]
GEOMETRY = adj.ParallelBeam((4, 6, 8), np.linspace(0, 3, 5), (4, 9), pixel_size=(2, 1, 1))


@pytest.fixture
def result():
    dictionary = adj.Dictionary([[3.0, 2, 1, 0.5], [1, 4, 2, 1]], NAMES).binned(np.kron(np.eye(2), [1, 1]))
    maps = torch.zeros(2, *GEOMETRY.shape)
    maps[0, 3, 3, 4] = 2  # In the top slice; the second map is empty.
    history = {"iteration": [1], "residual": [0.0]}
    confidence = [Confidence(NAMES[1], 1.0, False), Confidence(None, float("inf"), True)]
    return adj.Result(
        maps,
        dictionary.spectra,
        torch.eye(2),
        NAMES,
        history,
        "converged",
        dictionary,
        confidence,
        [NAMES[0]],
    )


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.filterwarnings("error")
def test_the_report_is_self_contained_and_keeps_text_as_text(result):
    unexplained = misfit(result, torch.ones(2, *GEOMETRY.sinogram_shape), adj.Projector(GEOMETRY))
    text = {"unit": NAMES[0], "facts": {NAMES[0]: NAMES[0]}, "notes": NAMES, "configuration": NAMES[0]}
    shown = {"maps": result.maps, "tabulated": result.dictionary}
    page = Page(render_report(result, GEOMETRY, misfit=unexplained, **shown, **text))
    assert "script" not in page.tags and all(name in page.text for name in [*NAMES, "doubtful", "Warnings"])
    assert len(page.addresses) == 3 * (1 + 2) + 3  # Three planes of the overlay and of each map; three plots.
    assert all(address.startswith("data:image/png;base64,") for address in page.addresses)
    overview = figures.overview_figure(result, GEOMETRY, unit=NAMES[1], **shown)
    assert figures.png(overview).startswith(b"\x89PNG")
    assert [label.get_text() for label in overview.axes[1].get_legend().get_texts()][1] == NAMES[1]


def test_numbers_have_three_digits():
    assert list(map(three_digits, [0.99889, 0.99999, 7874.2, 0.0])) == ["0.999", "1", "7870", "0"]


@pytest.mark.parametrize("highest", [0.9, 9, 900])
def test_a_logarithmic_axis_has_several_labels(highest):
    (axes,) = figures.convergence_figure({"": {"iteration": [1, 2], "residual": [highest, 0.02]}}).axes
    bottom, top = axes.get_ylim()
    assert axes.get_yscale() == "log" and sum(bottom <= tick <= top for tick in axes.get_yticks()) >= 3


def test_side_views_have_z_upwards_and_true_proportions(result):
    across, front, side = figures.sections(result.maps, GEOMETRY)
    assert not across.images.any() and front.images[0, 0, 4] == side.images[0, 0, 3] == 2
    assert [across.aspect, front.aspect, side.aspect] == [1, 2, 2]


def test_the_misfit_uses_the_fitted_model_and_skips_masked_values(result):
    projector = adj.Projector(GEOMETRY)
    lengths = projector(result.maps[0])
    pairs = [(3.0, 2.0), (1.0, 0.5)]
    sinograms = torch.stack([-(((-a * lengths).exp() + (-b * lengths).exp()) / 2).log() for a, b in pairs])
    linear = torch.stack([2.5 * lengths, 0.75 * lengths])
    expected = float(torch.dist(linear, sinograms) / sinograms.norm())
    assert misfit(result, sinograms, projector).relative == pytest.approx(expected, 1e-4)

    sinograms[1, 0, 0, 0] = torch.nan
    hardened = replace(result, details={"data_term": "polychromatic"})
    assert misfit(hardened, sinograms, projector, sinograms.isnan()).relative < 1e-6 < expected

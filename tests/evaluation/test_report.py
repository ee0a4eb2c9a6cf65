import base64
import io
import json
import re
import zlib
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import PIL.Image
import pytest
import torch

import adjust_torch as adj
from adjust_torch.cli.summary import terminal_text
from adjust_torch.derived.presentation import present
from adjust_torch.evaluation import figures, fonts, statements
from adjust_torch.evaluation.charts import Chart, Curve
from adjust_torch.evaluation.digits import three_digits, with_error
from adjust_torch.evaluation.misfit import misfit
from adjust_torch.evaluation.planes import outlines, sections
from adjust_torch.evaluation.report import render_report
from adjust_torch.evaluation.report.svg import chart_address
from adjust_torch.result import Estimate, Verdict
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
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.filterwarnings("error")
def test_the_report_is_self_contained_and_keeps_text_as_text(result):
    unexplained = misfit(result, torch.ones(2, *GEOMETRY.sinogram_shape), adj.Projector(GEOMETRY))
    text = {"unit": NAMES[0], "facts": {NAMES[0]: NAMES[0]}, "notes": NAMES, "configuration": NAMES[0]}
    shown = {"maps": result.maps, "tabulated": result.dictionary}
    page = Page(render_report(result, GEOMETRY, misfit=unexplained, **shown, **text))
    assert page.tags.count("script") == 2  # The viewer and its values.
    assert all(name in page.text for name in [*NAMES, "doubtful", "Warnings"])
    # Three planes of the overlay, the grey image and each map; the spectra, and two plots of the residual.
    assert len(page.addresses) == 3 * (2 + 2) + 3
    assert all(re.match("data:image/(png|svg.xml);base64,", address) for address in page.addresses)
    overview = figures.overview_figure(result, GEOMETRY, unit=NAMES[1], **shown)
    assert figures.png(overview).startswith(b"\x89PNG")
    assert [label.get_text() for label in overview.axes[1].get_legend().get_texts()][1].startswith(
        NAMES[1][:9]
    )


def test_the_figure_carries_the_verdict_however_long_the_names_and_marks_the_regions(result):
    labels = torch.zeros(GEOMETRY.shape, dtype=torch.int16)
    labels[:, 0, 0] = 1
    doubted = replace(result, materials=["a" * 99, "b" * 99], region_labels=labels, regions={"vial": {}})
    figure = figures.overview_figure(
        doubted, GEOMETRY, doubted.maps, "g/ml", doubted.dictionary, scan="day 3"
    )
    (sheet, spectra), pixels = figure.axes, np.array(PIL.Image.open(io.BytesIO(figures.png(figure))))
    scan, verdict = (text.get_text() for text in sheet.texts[:2])
    assert scan == "day 3" and verdict.endswith(statements.headline(doubted).sentence[-60:])
    x, y = next(text for text in sheet.texts if text.get_text() == "vial").get_position()
    left, right, bottom, top = sheet.images[2].get_extent()  # The grey image, after the overlay and its bar.
    assert (x - left) / (right - left) == pytest.approx(0.5 / 8) and (y - top) / (
        bottom - top
    ) == pytest.approx(0.5 / 6)
    assert spectra.get_legend().get_window_extent().x1 < pixels.shape[1] and pixels[:, -2:].min() == 255


def test_outlines_run_along_the_borders_between_labels():
    borders = {tuple(ends.flat) for ends in outlines(np.array([[0, 1, 1], [0, 0, 2]]))}
    across, down = {(1, 0, 3, 0), (1, 1, 3, 1), (2, 2, 3, 2)}, {(1, 0, 1, 1), (2, 1, 2, 2), (3, 0, 3, 2)}
    assert borders == across | down


def test_given_materials_are_green_and_leave_no_empty_table(result, report_of):
    given = replace(result, confidence=[], warnings=[], verdict=Verdict(None, 0, 0), details={"given": True})
    text = report_of(given, GEOMETRY)
    assert "verdict good" in text and "table" not in Page(text).tags and "this solver" not in text


def test_a_small_misfit_is_amber_with_its_shifts_wherever_it_is_shown(result_with, report_of, tmp_path):
    dictionary = adj.Dictionary.from_materials(["water", "I"], [40, 60], attenuation="density")
    maps = torch.tensor([1, 0.01]).view(2, 1, 1, 1).expand(2, *GEOMETRY.shape)
    verdict = Verdict("scanner", 0.002, 0, {"water": 0.02, "I": 0.0004})
    fields = {"verdict": verdict, "cautions": ["Calibrate again."], "details": {"given": True}}
    adj.save_result(tmp_path / "result.h5", result_with(dictionary, maps, **fields))
    stored = adj.load_result(tmp_path / "result.h5")
    summary = {"solver": "", "device": "", "iterations": 1, "stop_reason": "", "seconds": 0, "residual": 0}
    text, page = terminal_text(stored, present(stored), summary), report_of(stored, GEOMETRY)
    assert stored.grade == "amber" and "AMBER: Given water and I" in text and "verdict caution" in page
    for shown in (text, Page(page).text):
        assert all(words in shown for words in ("Calibrate again.", "0.02 g/ml", "0.4 mg/ml"))
    unknown = replace(stored, verdict=Verdict("bound", 0, 0.1, {"water": 0.0, "I": 0.0}))
    assert "could move" not in terminal_text(unknown, present(unknown), summary)


def test_the_terminal_shows_every_region_and_material(result):
    faint = {NAMES[0]: Estimate(1.0, 0.02, 0, 0, 0), NAMES[1]: Estimate(0.1, 0.5, 0, 0, 0)}
    measured = replace(result, regions={f"tumour {number}": faint for number in range(20)})
    summary = {"solver": "", "device": "", "iterations": 1, "stop_reason": "", "seconds": 0, "residual": 0}
    text = terminal_text(measured, present(measured), summary | {"headline": ""})
    assert len(re.findall(r"tumour \d+ +1.000 ± 0.020 +0.10 ± 0.50\n", text)) == 20


@pytest.mark.parametrize(("values", "middle"), [([1, 2, 3], 2), ([1, 10, 100], 10)])
def test_a_chart_puts_a_value_beside_its_label(values, middle):
    chart = Chart(np.array([20.0, 30, 40]), "keV", "", [Curve(np.array(values, float))])
    svg = ElementTree.fromstring(base64.b64decode(chart_address(chart, 400, 300).partition(",")[2]))
    points = np.array(re.findall(r"[\d.]+", svg[0].get("d")), float).reshape(3, 2)
    labels = {one.text: one for one in svg}
    assert points[1] == pytest.approx(points.mean(0), abs=0.1) and points[0, 1] > points[2, 1]
    assert float(labels["30"].get("x")) == points[1, 0]
    assert float(labels[str(middle)].get("y")) == pytest.approx(points[1, 1], abs=5)


@pytest.mark.filterwarnings("error")
def test_a_name_in_another_script_is_drawn_in_a_font_that_has_it_or_spelled_out(monkeypatch):
    assert fonts.lettering("Ωμέγα Ж")[0] == "Ωμέγα Ж"
    names = ["鉄", "철", "लोहा", "حديد", "🦴\a"]
    figures.png(figures.bars_figure(names, {"": [[1]] * 5}))  # Matplotlib warns of every box that it draws.
    if any("NotoSansCJK" in path for path in fonts._installed_fonts()):
        assert fonts.lettering("鉄 철")[0] == "鉄 철"
    monkeypatch.setattr(fonts, "_installed_fonts", list)
    assert fonts.lettering("銅")[0] == r"\u9285"
    assert fonts.lettering("銅銅銅", 14)[0] == r"\u9285\u9285…"


@pytest.mark.parametrize(
    ("fields", "sentence", "level"),
    [
        ({}, "Found a and b: the maps fit the data, and every name is certain.", "good"),
        ({"warnings": ["!"]}, "certain; read the warning.", "bad"),
        ({"cautions": ["!", "?"]}, "certain; read the 2 cautions.", "caution"),
        (
            {"confidence": [Confidence("c", 20, True), Confidence("c", 1, False)]},
            "but b is doubtful.",
            "caution",
        ),
        ({"verdict": None}, "the fit was not tested, but every", "caution"),
        ({"verdict": None, "confidence": []}, "does not test; the fit was not tested.", "caution"),
        ({"confidence": [], "details": {"given": True}}, "Given a and b: the maps fit the data.", "good"),
        ({"confidence": [], "details": {"given": True}, "verdict": None}, "was not tested.", "caution"),
        ({"confidence": []}, "does not test; the maps fit the data.", "caution"),
        ({"verdict": Verdict("flux", 0, 0.1), "warnings": ["!"]}, "Do not rely on these maps", "bad"),
        ({"verdict": Verdict("flux", 0, 0.1), "cautions": ["!"]}, "the maps nearly fit the data", "caution"),
        ({"coefficients": torch.zeros(2, 2)}, "No material was found.", "bad"),
    ],
)
def test_the_headline_is_good_only_if_nothing_is_in_doubt(result, fields, sentence, level):
    clear = {"confidence": [Confidence("c", 20, True)] * 2, "verdict": Verdict(None, 0, 0), "warnings": []}
    headline = statements.headline(replace(result, materials=["a", "b"], **clear | fields))
    assert sentence in headline.sentence and headline.level == level


def test_a_large_noisy_volume_in_a_file_makes_a_small_page(tmp_path, result_with, report_of):
    geometry = adj.ParallelBeam((60, 301, 400), [0.0], (1, 1))
    maps = torch.from_numpy(
        np.lib.format.open_memmap(tmp_path / "maps.npy", "w+", np.float32, (3, 60, 301, 400))
    )
    maps.uniform_(generator=torch.Generator().manual_seed(0))
    text = report_of(result_with(adj.Dictionary(torch.eye(3), ["a", "b", "c"]), maps), geometry)
    stack = json.loads(re.search('application/json">(.*?)</script>', text)[1])
    assert 10e6 < len(text.encode()) < 20e6 and f"{len(stack['slices'])} of the 60 slices" in text

    last, binning = stack["slices"][-1], stack["binning"]
    high, low = np.frombuffer(zlib.decompress(base64.b64decode(last["data"])), np.uint8).reshape(2, 5, -1)[
        :, 1
    ]
    corner = np.interp(256 * int(high[0]) + int(low[0]), [0, 65535], [last["low"][1], last["high"][1]])
    assert corner == pytest.approx(float(maps[0, last["index"], :binning, :binning].mean()), abs=1e-4)
    assert len(stack["slices"]) >= 15 and last["index"] > 55


def test_numbers_have_three_digits():
    assert list(map(three_digits, [0.99889, 0.99999, 7874.2, 0.0])) == ["0.999", "1", "7870", "0"]
    pairs = [(9.8765, 0.123), (1234.5, 250), (-0.00001, 0.01), (1, 1e-12), (0.5, 0), (2, float("inf"))]
    texts = ["9.88 ± 0.12", "1230 ± 250", "0.000 ± 0.010", "1.00000 ± 0.00001", "0.5", "2 ± ∞"]
    assert with_error(3.01, 9.97) == "3 ± 10"
    assert [with_error(*pair) for pair in pairs] == texts


@pytest.mark.parametrize("highest", [0.9, 9, 900])
def test_a_logarithmic_axis_has_several_labels(highest):
    (axes,) = figures.convergence_figure({"": {"iteration": [1, 2], "residual": [highest, 0.02]}}).axes
    bottom, top = axes.get_ylim()
    assert axes.get_yscale() == "log" and sum(bottom <= tick <= top for tick in axes.get_yticks()) >= 3


def test_side_views_have_z_upwards_and_true_proportions(result):
    across, front, side = sections(result.maps, GEOMETRY)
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

"""The report in a real browser."""

import base64
import io
import re

import numpy as np
import PIL.Image
import pytest
import torch

import adjust_torch as adj
from adjust_torch.derived.presentation import Request
from adjust_torch.result import Estimate, Verdict
from adjust_torch.solvers import Confidence

MARKUP = '</script><img src=x onerror="document.title=1"><!--'
WATER, REGION = f"水 {MARKUP}", f"مرحبا {MARKUP}"
GEOMETRY = adj.ParallelBeam((5, 8, 10), [0.0], (5, 12), pixel_size=(2, 0.5, 0.5))
IODINE = "#layer-2"


@pytest.fixture(scope="module")
def page(tmp_path_factory, result_with, report_of):
    dictionary = adj.Dictionary.from_materials(
        {WATER: "water", "I": "I", "Ba": "Ba"}, [30, 40], attenuation="density"
    )
    maps, labels = torch.zeros(2, *GEOMETRY.shape), torch.zeros(GEOMETRY.shape, dtype=torch.int16)
    maps[0] = 1
    maps[1, :, 1, 7] = torch.tensor([2, 4, 5, 8, 10]) / 1000
    labels[2:, 1, 7] = labels[4, 2, 7] = 1
    means = {WATER: Estimate(1.0, 0.002, 0.002, 0, 0), "I": Estimate(0.00767, 0.00021, 0.00021, 0, 0)}
    result = result_with(
        dictionary,
        maps,
        confidence=[Confidence("Ba", 50, True, 0.999)] * 2,
        verdict=Verdict(None, 0, 0),
        regions={REGION: means},
        region_labels=labels,
        detection_limits={"Ba": 0.0015},
    )
    path = tmp_path_factory.mktemp("report") / "report.html"
    path.write_text(report_of(result, GEOMETRY, Request(hounsfield=[60]), MARKUP), "utf-8")
    return path


def grey(browser):
    """Of the voxel with iodine, in that map."""
    return browser.evaluate(
        f"document.querySelector('{IODINE} canvas').getContext('2d').getImageData(7, 1, 1, 1).data[0]"
    )


def test_the_slider_and_the_pointer_give_the_values_of_a_voxel(browser, page):
    browser.open(page)
    browser.mouse("Moved", browser.place("#overlay canvas", 0.75, 1.5 / 8))
    text = re.sub("[\u2068\u2069]", "", browser.text("#pointer"))
    assert text.startswith(f"x 1.25, y 1.25 mm, region {REGION} · Image at 60 keV 184")
    assert text.endswith(f"HU · {WATER} 1 g/ml · I 5 mg/ml")

    browser.evaluate("document.getElementById('slice').focus({preventScroll: true})")
    for kind in ("keyDown", "keyUp"):
        browser.call("Input.dispatchKeyEvent", type=kind, key="Home", windowsVirtualKeyCode=36)
    browser.wait_for("document.getElementById('slice-number').value === '0, z -4 mm'")
    assert browser.text(f"{IODINE} output") == "2" and "region" not in browser.text("#pointer")
    assert grey(browser) == 51 and browser.text(f"{IODINE} figcaption") == "slice 0"


def test_the_viewer_draws_the_overlay_as_the_still_picture_has_it(browser, page):
    png = re.search('data:image/png;base64,([^"]*)', page.read_text("utf-8"))[1]
    still = np.array(PIL.Image.open(io.BytesIO(base64.b64decode(png))), int)
    browser.open(page)
    browser.mouse("Moved", {"x": 0, "y": 0})
    canvas = "document.querySelector('#overlay canvas').getContext('2d')"
    drawn = np.reshape(browser.evaluate(f"[...{canvas}.getImageData(0, 0, 10, 8).data]"), (8, 10, 4))
    assert np.abs(drawn[..., :3] - still).max() <= 1 and still[1, 7, 0] > 2 * still[1, 7, 1]


def test_a_region_leads_to_the_slice_that_holds_most_of_it(browser, page):
    browser.open(page)
    browser.evaluate("document.querySelector('#regions a').click()")
    browser.wait_for("document.getElementById('slice-number').value === '4, z 4 mm'")
    assert grey(browser) == 255


def test_a_window_is_typed_dragged_and_reset(browser, page):
    browser.open(page)
    assert grey(browser) == 128
    browser.evaluate(f"document.querySelector('{IODINE} input:last-child').select()")
    browser.call("Input.insertText", text="25")
    browser.evaluate("document.activeElement.blur()")
    assert grey(browser) == 51

    start, left = browser.place(f"{IODINE} canvas", 0.5, 0.5), {"button": "left"}
    browser.mouse("Pressed", start, **left, clickCount=1)
    browser.mouse(
        "Moved", start | {"y": start["y"] - 40}, **left
    )  # Lowers the level by a fifth of the width.
    browser.mouse("Released", start | {"y": start["y"] - 40}, **left, clickCount=1)
    assert grey(browser) == 102
    for kind in ("Pressed", "Released"):
        browser.mouse(kind, start, **left, clickCount=2)
    assert grey(browser) == 128


@pytest.mark.parametrize("scripts", [True, False])
def test_the_page_reads_the_same_without_scripts_and_loads_nothing(browser, page, scripts):
    browser.open(page, scripts)
    assert browser.text("h1") == f"Found {WATER} and I: the maps fit the data, and every name is certain."
    assert browser.text("#regions tr:last-child").split("\t") == [
        REGION,
        "1.0000 ± 0.0020",
        "7.67 ± 0.21",
        "4",
        "2 to 4",
    ]
    assert browser.text(".limits") == "Ba 1.5 mg/ml" and browser.text("#layer-0 .place") == REGION
    assert browser.text("#scan") == MARKUP
    outline = "document.querySelector('#layer-0 path').getBBox()"
    assert [browser.evaluate(f"{outline}.{key}") for key in ("x", "y", "width", "height")] == [7, 1, 1, 1]
    assert browser.evaluate("document.querySelectorAll('canvas').length") == (4 if scripts else 0)
    assert browser.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert browser.evaluate("document.documentElement.scrollWidth <= window.innerWidth")
    width = "document.querySelector('{}').getBoundingClientRect().width".format
    assert browser.text(".scale") == "1 mm"
    assert browser.evaluate(f"{width('.scale')} / {width('.frame')}") == pytest.approx(1 / 5, abs=0.002)
    requested = {event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")}
    assert {url for url in requested if not url.startswith("data:")} == {page.as_uri()}
    assert not browser.seen("Runtime.exceptionThrown") and not browser.seen("Log.entryAdded")

from dataclasses import replace

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.evaluation import calibration_figures
from adjust_torch.evaluation.figures import png
from adjust_torch.evaluation.report import render_calibration
from adjust_torch.physics.scanner.calibration import SlabCalibration
from adjust_torch.physics.scanner.slabs import Slabs


def record_of(shape, channels):
    scanner = adj.Scanner.from_response(np.eye(channels, 12) + 0.1, np.linspace(20, 80, 12))
    scanner = scanner.with_pixels(filter=torch.linspace(0, 1, 6).expand(shape))
    slabs = Slabs.of([{"<b>:Al": 1}, {"<b>:Al": 2}, {"PMMA": 10}], scanner)
    residual = torch.tensor([0.001, -0.2, -0.001]).expand(channels, 3)
    noise, is_broken = torch.full((channels, *shape), 0.002), (torch.arange(6) == 4).expand(shape)
    by_pixel = 1.5 * noise * ~is_broken
    return SlabCalibration(scanner, slabs, 1 + residual, residual, by_pixel, noise, [1], is_broken, ["<i>"])


@pytest.mark.filterwarnings("error")
def test_the_page_gives_the_fit_without_outliers_and_broken_pixels():
    page = " ".join(render_calibration(record_of((6,), 3), ["a note"]).split())
    assert "behind 2 of the 3 slabs to 0.1%; read the warning." in page
    assert "reproduced to 0.3%, where counting noise alone would leave 0.2%" in page
    assert "-20.000% in channel 0</td> <td>left out" in page and page.count("left out") == 1
    assert "<b>" not in page and "<i>" not in page and "2 mm &lt;b&gt;:Al" in page


@pytest.mark.filterwarnings("error")
def test_a_detector_with_rows_and_many_channels_is_drawn_as_images():
    record = replace(record_of((2, 6), 12), outliers=[])
    figure = calibration_figures.pixel_fit_figure(record)
    ratio = figure.axes[0].images[0].get_array()
    assert ratio.mask[:, 4].all() and ratio.mean() == pytest.approx(1.5)
    filters = calibration_figures.own_numbers_figure(record.scanner).axes[1].images[0].get_array()
    np.testing.assert_allclose(filters[1], np.linspace(0, 1, 6), atol=1e-6)
    assert png(calibration_figures.slabs_figure(record)).startswith(b"\x89PNG")

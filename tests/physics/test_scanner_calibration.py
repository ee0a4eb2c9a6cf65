import warnings

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.scanner.calibration import calibrate
from experiments.scanner.scans import FRAMES, PMMA, step_wedge
from experiments.scanner.sources import cdte_datasheet, schlomka_detector

EDGES, SLABS = [25, 34, 51, 65, 81, 120], step_wedge(50)


@pytest.fixture(scope="module")
def detector():
    return schlomka_detector(EDGES, spread=0.7, pile_up=0.05, detectors=16)


@pytest.fixture(scope="module")
def measured(detector):
    return detector.slabs(SLABS, seed=0)


def miss(scanner, detector):
    """In each pixel: rms error of the attenuation behind water and iodine, which no slab holds."""
    lengths = np.array([[10, 30, 50], [0.0, 0.1, 0.05]])[..., None].repeat(len(detector.thresholds), -1)
    depths = lengths[0, ..., None] * detector.per_mm("H2O", 1.0) + lengths[1, ..., None] * detector.per_mm(
        "I", 1.0
    )
    model = SpectralModel.of(scanner.dictionary(["H2O", "I"]), torch.eye(2, dtype=torch.float64))
    errors = model(torch.from_numpy(lengths)).numpy() - np.log(
        detector.flat[:, None] / detector.counts(depths)
    )
    return np.sqrt(np.mean(errors**2, (0, 1)))


def test_slabs_teach_what_other_materials_do_in_every_pixel(detector, measured):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        scanner = cdte_datasheet(EDGES).calibrated(measured[0], SLABS, flat=measured[1], frames=FRAMES)
    assert miss(cdte_datasheet(EDGES), detector).min() > 0.02
    assert miss(scanner, detector).max() < 3e-3
    assert (
        scanner.uncertainties["threshold_offset"]
        < 0.5 * cdte_datasheet(EDGES).uncertainties["threshold_offset"]
    )


def test_a_mistyped_slab_and_broken_pixels_are_named_and_do_no_harm(detector, measured):
    counts, flat = (values.copy() for values in measured)
    counts[..., 3], flat[:, 3] = 0, 0
    counts[..., 8], counts[2, 5, 11] = flat[:, None, 8], np.nan
    typed = [*SLABS[:9], SLABS[9] | {PMMA: 1.1 * SLABS[9][PMMA]}, *SLABS[10:]]
    record = calibrate(cdte_datasheet(EDGES), counts, typed, flat=flat, frames=FRAMES)
    assert record.outliers == [9] and "Slab 10" in record.warnings[0]
    assert record.is_broken.nonzero()[:, 0].tolist() == [3, 8] and "2 pixels" in record.warnings[1]
    errors = miss(record.scanner, detector)
    assert np.isfinite(errors).all() and np.delete(errors, [3, 8]).max() < 3e-3


def test_one_slab_in_one_pixel_helps_any_detector_and_warns():
    detector, slabs = schlomka_detector(EDGES, detectors=1), [{PMMA: 30}]
    counts, flat = detector.slabs(slabs, seed=0)
    with pytest.warns(adj.AdjustWarning, match="too few"):
        scanner = cdte_datasheet(EDGES).calibrated(counts, slabs, flat=flat, frames=FRAMES)
    assert scanner.detector_shape is None
    assert miss(scanner, detector) < 0.4 * miss(cdte_datasheet(EDGES), detector)


def test_slabs_in_the_wrong_order_are_not_trusted(measured):
    record = calibrate(
        cdte_datasheet(EDGES), measured[0][..., :4], SLABS[::-1], flat=measured[1][:, :4], frames=FRAMES
    )
    assert any("do not trust" in warning for warning in record.warnings)
    assert record.scanner.values.isfinite().all() and record.scanner.pixels.isfinite().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c, f: (c.transpose(1, 0, 2), SLABS, f), "Reorder"),
        (lambda c, f: (c, SLABS, f[:, :5]), "flat has shape"),
        (lambda c, f: (np.log(f[:, None] / c), SLABS, np.zeros_like(f)), "not their"),
        (lambda c, f: (c, [{"Al": -1}] * len(SLABS), f), "0 or more"),
        (lambda c, f: (c, [{"Al": 0}] * len(SLABS), f), "some material"),
    ],
)
def test_bad_input_is_refused(measured, change, message):
    counts, slabs, flat = change(*measured)
    with pytest.raises(adj.InputError, match=message):
        cdte_datasheet(EDGES).calibrated(counts, slabs, flat=flat)

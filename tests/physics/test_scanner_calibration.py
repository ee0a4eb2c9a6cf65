import dataclasses
import warnings

import numpy as np
import pytest
import torch

import adjust_torch as adj
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.scanner.calibration import calibrate, fitted_to_flat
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
    return np.sqrt(np.mean(errors_of(scanner, detector) ** 2, (0, 1)))


def rings(scanner, detector):
    """In each pixel: the part of that error in which it differs from the others."""
    errors = errors_of(scanner, detector)
    return np.sqrt(np.mean((errors - np.median(errors, -1, keepdims=True)) ** 2, (0, 1)))


def errors_of(scanner, detector):
    lengths = np.array([[10, 30, 50], [0.0, 0.1, 0.05]])[..., None].repeat(len(detector.thresholds), -1)
    depths = lengths[0, ..., None] * detector.per_mm("H2O", 1.0) + lengths[1, ..., None] * detector.per_mm(
        "I", 1.0
    )
    model = SpectralModel.of(scanner.dictionary(["H2O", "I"]), torch.eye(2, dtype=torch.float64))
    return model(torch.from_numpy(lengths)).numpy() - np.log(detector.flat[:, None] / detector.counts(depths))


def test_slabs_teach_what_other_materials_do_in_every_pixel(detector, measured):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        scanner = cdte_datasheet(EDGES).calibrated(measured[0], SLABS, flat=measured[1], frames=FRAMES)
    assert miss(cdte_datasheet(EDGES), detector).min() > 0.02
    assert miss(scanner, detector).max() < 3e-3 and rings(scanner, detector).max() < 1e-3
    assert not scanner.scatters
    assert (
        scanner.uncertainties["threshold_offset"]
        < 0.5 * cdte_datasheet(EDGES).uncertainties["threshold_offset"]
    )


def test_a_mistyped_slab_and_broken_pixels_are_named_and_do_no_harm(detector, measured):
    counts, flat = (values.copy() for values in measured)
    counts[..., 3], flat[:, 3] = 0, 0
    counts[..., 8], counts[2, 5, 11] = flat[:, None, 8], np.nan
    counts[1, 2, 5] *= 2
    typed = [*SLABS[:9], SLABS[9] | {PMMA: 1.1 * SLABS[9][PMMA]}, *SLABS[10:]]
    record = calibrate(cdte_datasheet(EDGES), counts, typed, flat=flat, frames=FRAMES)
    assert record.outliers == [9] and "Slab 10" in record.warnings[0]
    assert record.is_broken.nonzero()[:, 0].tolist() == [3, 8] and "2 pixels" in record.warnings[1]
    errors = miss(record.scanner, detector)
    assert np.isfinite(errors).all() and np.delete(errors, [3, 8]).max() < 3e-3


def test_a_large_detector_is_fitted_block_by_block(monkeypatch):
    monkeypatch.setattr("adjust_torch.physics.scanner.pixel_fit._VALUES_AT_ONCE", 1)
    monkeypatch.setattr("adjust_torch.physics.scanner.pixel_fit._SAMPLE", 32)
    detector, told = schlomka_detector(EDGES, spread=1.0, detectors=600), []
    counts, flat = detector.slabs(SLABS, seed=1)
    mask = np.zeros(counts.shape, bool)
    counts[2, 7, 100] *= 1.5
    counts[:, 3:12, 550], mask[:, 3:12, 550] = 1e5, True
    counts[..., 301], flat[:, 301] = 0, 0
    counts, flat, mask = (values.reshape(*values.shape[:-1], 3, 200) for values in (counts, flat, mask))
    record = calibrate(
        cdte_datasheet(EDGES),
        counts,
        SLABS,
        flat=flat,
        frames=FRAMES,
        mask=mask,
        progress=lambda *n: told.append(n),
    )
    assert told == [(0, 600), (512, 600), (600, 600)] and record.is_broken.nonzero().tolist() == [[1, 101]]
    in_a_row = dataclasses.replace(record.scanner, pixels=record.scanner.pixels.flatten(0, 1))
    errors = np.delete(rings(in_a_row, detector), 301)
    assert np.median(errors) < 1.5e-4 and errors.max() < 8e-4
    assert (record.by_pixel / record.noise_by_pixel).nanmedian() < 1.5
    assert record.by_pixel[2].argmax() == 100


def test_the_flat_field_alone_shows_how_the_pixels_differ():
    detector = schlomka_detector(EDGES, offset=0, spread=0.7, detectors=300)
    flat = torch.from_numpy(detector.flat)
    flat[1, 5] = 0
    scanner = fitted_to_flat(cdte_datasheet(EDGES), flat)
    assert np.median(rings(scanner, detector)) < 0.85 * np.median(rings(cdte_datasheet(EDGES), detector))
    logs = np.log([detector.flat, detector.flat / scanner.open_beam().numpy()])
    before, after = np.delete(logs - logs.mean(1, keepdims=True), 5, 2).std(2)
    assert (after < 0.1 * before).all()
    assert torch.equal(scanner.pixels[5], scanner.pixels[4]) or torch.equal(
        scanner.pixels[5], scanner.pixels[6]
    )
    assert fitted_to_flat(cdte_datasheet(EDGES), flat[:, :1].expand(-1, 9)).pixels is None


def test_dead_channels_and_a_lost_exposure_are_named_and_do_no_harm(detector, measured):
    counts, flat = (values.copy() for values in measured)
    counts[4], counts[:, 6], counts[1, :, 2] = flat[4], 0, 1000
    counts[4, 6] = flat[4]
    record = calibrate(cdte_datasheet(EDGES), counts, SLABS, flat=flat, frames=FRAMES)
    assert [warning[:9] for warning in record.warnings] == ["Channel 4", "Slab 7 ha", "In 1 of t"]
    assert np.abs(np.delete(errors_of(record.scanner, detector)[:4], 2, -1)).max() < 5e-3
    assert record.scanner.covered.min() > 1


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

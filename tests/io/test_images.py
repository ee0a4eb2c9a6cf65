"""Reconstructed bins in every layout come back as the same (channels, slices, rows, columns)."""

import numpy as np
import pytest
import tifffile

from adjust_torch.errors import InputError
from adjust_torch.io.images import open_images

KEV = [40, 60, 100]
# No two axes are equally long, and no flip leaves it as it is.
BINS = (np.arange(2 * 6 * 5).reshape(2, 6, 5) + 1) * np.array([3, 2, 1]).reshape(3, 1, 1, 1) / np.float32(128)
BINS = BINS.astype(np.float32)
HU = np.where(np.arange(5) == 0, -1000, BINS * 128).astype(np.int16)


def read(path, **options):
    return open_images(path, **options).read()


def in_1_per_mm(images):
    return images.unit.converted(images.sinograms).numpy()


def write_slices(folder, pattern, labels=(1, 2, 10)):
    for label, volume in zip(labels, BINS, strict=True):
        for index, image in enumerate(volume):
            path = folder / pattern.format(bin=label, slice=index + 9)
            path.parent.mkdir(exist_ok=True)
            tifffile.imwrite(path, image)


@pytest.mark.parametrize(
    ("pattern", "labels"),
    [
        ("bin{bin}_slice{slice}.tif", (1, 2, 10)),
        ("rec_{slice}_ch{bin}.tif", (0, 1, 2)),
        ("rec_{bin}_z{slice}.tif", (7.5, 7.75, 10)),
        ("slice{slice}_{bin}.tif", (1, 2, 3)),
        ("{bin}/slice_{slice}.tif", ("low", "middle", "high")),
        ("{bin}keV/{slice}.tif", KEV),
    ],
)
def test_files_are_sorted_into_bins_and_slices_by_their_names(tmp_path, pattern, labels):
    write_slices(tmp_path, pattern, labels)
    images = read(tmp_path)
    np.testing.assert_array_equal(images.sinograms, BINS)
    assert images.warnings == []
    assert (images.energies is not None and images.energies.tolist() == KEV) == ("keV" in pattern)


def test_names_that_do_not_tell_the_bin_need_a_list(tmp_path):
    write_slices(tmp_path, "rec_{slice}_{bin}.tif")
    with pytest.raises(InputError, match="do not tell which bin"):
        open_images(tmp_path)
    listed = [tmp_path / f"rec_*_{label}.tif" for label in (1, 2, 10)]
    np.testing.assert_array_equal(read(listed, slices=1, channels=[1, 3]).sinograms, BINS[1:, 1])
    assert "wrong order" in read(listed[::-1]).warnings[0]


def test_imagej_and_ome_give_the_axes_and_the_voxel_size(tmp_path):
    about = {"axes": "ZCYX", "spacing": 500, "unit": "um"}
    tifffile.imwrite(
        tmp_path / "a.tif", BINS.swapaxes(0, 1), imagej=True, resolution=(0.004, 0.005), metadata=about
    )
    about = {"axes": "CZYX", "PhysicalSizeX": 250, "PhysicalSizeY": 200, "PhysicalSizeZ": 500}
    tifffile.imwrite(tmp_path / "b.ome.tif", BINS, photometric="minisblack", metadata=about)
    for name in ("a.tif", "b.ome.tif"):
        images = read(tmp_path / name)
        np.testing.assert_array_equal(images.sinograms, BINS)
        assert images.geometry.pixel_sizes == pytest.approx((0.5, 0.2, 0.25))


def test_unnamed_axes_follow_the_energies_or_are_asked_for(tmp_path):
    np.save(tmp_path / "a.npy", np.moveaxis(BINS, 0, -1))
    with pytest.raises(InputError, match="data.axes"):
        open_images(tmp_path / "a.npy")
    for options in ({"energies": KEV}, {"axes": "z:y:x:bins"}):
        np.testing.assert_array_equal(read(tmp_path / "a.npy", **options).sinograms, BINS)


@pytest.mark.parametrize("axes", [("R", "A", "S"), ("L", "P", "I"), ("P", "R", "S")])
def test_nifti_comes_back_as_an_export_would_place_it(tmp_path, axes):
    import nibabel

    image = nibabel.Nifti1Image(BINS[:, :, ::-1].T, np.diag([0.25, 0.2, 0.5, 1]))
    turn = nibabel.orientations.ornt_transform(*map(nibabel.orientations.axcodes2ornt, ("RAS", axes)))
    image.as_reoriented(turn).to_filename(tmp_path / "bins.nii.gz")
    images = read(tmp_path / "bins.nii.gz")
    np.testing.assert_array_equal(images.sinograms, BINS)
    assert images.geometry.pixel_sizes == pytest.approx((0.5, 0.2, 0.25))
    np.testing.assert_array_equal(read(tmp_path / "bins.nii.gz", slices=1).sinograms, BINS[:, 1])


def test_nifti_with_a_file_for_each_bin_or_its_bins_along_z(tmp_path):
    import nibabel

    for index, volume in enumerate(BINS):
        nibabel.Nifti1Image(volume.T, None).to_filename(tmp_path / f"bin{index}.nii")
    np.testing.assert_array_equal(read(tmp_path).sinograms, BINS)
    nibabel.Nifti1Image(BINS[:, 0].T, None).to_filename(tmp_path / "slice.nii")
    np.testing.assert_array_equal(read(tmp_path / "slice.nii").sinograms, BINS[:, 0])


def write_dicom(path, image, **fields):
    pydicom = pytest.importorskip("pydicom")
    file = pydicom.Dataset()
    file.SOPClassUID, file.Modality = pydicom.uid.CTImageStorage, "CT"
    file.set_pixel_data((image + 1024).astype(np.uint16), "MONOCHROME2", 16)
    file.RescaleSlope, file.RescaleIntercept, file.PixelSpacing = 1, -1024, [0.2, 0.25]
    for keyword, value in fields.items():
        setattr(file, keyword, value)
    file.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize("is_one_series", [False, True])
def test_dicom_is_ordered_by_its_headers(tmp_path, is_one_series):
    names = iter(np.random.default_rng(0).permutation(6))
    for channel, index in np.ndindex(3, 2):
        series = {"SeriesInstanceUID": f"1.{9 - channel}", "SeriesDescription": f"Mono {KEV[channel]} keV"}
        write_dicom(
            tmp_path / f"IM{next(names)}",
            HU[channel, index],
            ImagePositionPatient=[0, 0, 0.5 * index],
            InstanceNumber=3 * (1 - index) + channel,
            **({"SeriesInstanceUID": "1.1"} if is_one_series else series),
        )
    write_dicom(tmp_path / "scout", HU[0, 0, :3], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    images = read(tmp_path)
    np.testing.assert_array_equal(images.sinograms, HU)
    assert images.unit.is_hounsfield and images.geometry.pixel_sizes == (0.5, 0.2, 0.25)
    assert images.energies is None if is_one_series else images.energies.tolist() == KEV
    (tmp_path / "IM0").unlink()
    with pytest.raises(InputError, match="same positions"):
        open_images(tmp_path)


def test_dicom_without_positions_is_ordered_by_name_and_a_derived_image_is_left_out(tmp_path):
    for channel, number in enumerate((1, 2, 10)):
        write_dicom(tmp_path / f"bin{number}.dcm", HU[channel, 0])
    np.testing.assert_array_equal(read(tmp_path).sinograms, HU[:, 0])
    write_dicom(tmp_path / "bin11.dcm", HU[0, 0], RescaleType="MGML")
    np.testing.assert_array_equal(read(tmp_path).sinograms, HU[:, 0])
    with pytest.raises(InputError, match="derived image"):
        open_images([tmp_path / "bin1.dcm", tmp_path / "bin11.dcm"])


def test_units(tmp_path):
    def stored(values, **options):
        np.savez(tmp_path / "a.npz", images=values, energies=KEV, pixel_size=0.25)
        return in_1_per_mm(read(tmp_path / "a.npz", **options))

    for unit, factor in ((None, 1), ("1/cm", 10), ("1/pixel", 0.25), (0.01, 100)):
        np.testing.assert_allclose(stored(BINS * factor, unit=unit), BINS, rtol=1e-6)
    np.testing.assert_allclose(stored(HU + 1024, unit="HU+1024"), 1 + HU / 1000, atol=1e-6)
    np.testing.assert_allclose(stored(np.where(HU < 0, -3024, HU)), 1 + HU / 1000, atol=1e-6)
    for values, unit, cause in (
        (HU + 1024, None, "grey values"),
        (HU, "1/cm", "cannot be in 1/cm"),
        (BINS, "HU", "cannot be in HU"),
        (BINS, "cm", "unit must be"),
    ):
        with pytest.raises(InputError, match=cause):
            stored(values, unit=unit)


def test_nan_and_a_mask_are_masked_and_options_for_counts_are_refused(tmp_path):
    values, mask = BINS.copy(), np.zeros((6, 5), bool)
    values[1, 0, 2, 2], mask[4, 4] = np.nan, True
    np.save(tmp_path / "a.npy", values)
    np.save(tmp_path / "mask.npy", mask)
    images = read(tmp_path / "a.npy", energies=KEV, mask=tmp_path / "mask.npy")
    np.testing.assert_array_equal(images.mask, np.isnan(values) | mask)
    with pytest.raises(InputError, match="data.cumulative applies to projections"):
        open_images(tmp_path / "a.npy", cumulative=True)


def test_sinograms_that_are_given_as_images_get_a_warning(tmp_path):
    across, turn = np.arange(40) - 19.5, np.linspace(0, 2 * np.pi, 30)[:, None]
    for swing, count in ((6, 1), (0, 0)):
        shadow = 0.01 * np.sqrt((100 - (across - swing * np.cos(turn)) ** 2).clip(0))
        np.save(tmp_path / "bins.npy", [shadow, shadow / 2])
        warnings = open_images(tmp_path / "bins.npy").read().warnings
        assert ["look like sinograms" in line for line in warnings] == [True] * count

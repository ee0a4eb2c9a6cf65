from xml.etree import ElementTree

import nibabel
import numpy as np
import pytest
import tifffile
import torch

import adjust_torch as adj
from adjust_torch import derived
from adjust_torch.derived.presentation import Request
from adjust_torch.io.export import export_images
from adjust_torch.io.results_export import earlier_images

NAMES = ['<a href="x">&水\a', "I"]
VOLUME = adj.ParallelBeam(
    (3, 4, 5), [0, np.pi / 2], (3, 200), pixel_size=(2, 0.5, 0.25), detector_spacing=(2, 0.02)
)
SLICE = adj.ParallelBeam((4, 3), [0.0], 5, pixel_size=(0.5, 0.25))


def result_on(geometry):
    dictionary = adj.Dictionary.from_materials(dict(zip(NAMES, ["water", "I"], strict=True)), [30, 40])
    maps = torch.rand(2, *geometry.shape, generator=torch.Generator().manual_seed(0))
    return adj.Result(maps, dictionary.spectra, torch.eye(2), NAMES, {}, "", dictionary)


def test_nifti_puts_a_voxel_where_the_projections_see_it(tmp_path):
    result = result_on(VOLUME)
    result.maps.zero_()[1, 2, 0, 1] = 3
    # At angle 0 the detector runs along x, and a quarter turn later along y.
    shadows = adj.Projector(VOLUME)(result.maps[1]).numpy()
    x, y = (np.average(VOLUME.detector_positions(), weights=view) for view in shadows.sum(0))
    z = np.average(VOLUME.detector_positions(0), weights=shadows.sum((1, 2)))
    path = export_images(tmp_path, result, VOLUME, "nifti")[1]
    assert path == tmp_path / "nifti/map_02_I.nii.gz"

    image = nibabel.load(path)
    (voxel,) = np.argwhere(image.get_fdata() == 3)
    for affine in (image.get_sform(), image.get_qform()):
        np.testing.assert_allclose(nibabel.affines.apply_affine(affine, voxel), [x, y, z], atol=0.01)
    assert image.header.get_zooms() == (0.25, 0.5, 2) and image.header.get_xyzt_units()[0] == "mm"
    assert image.header["descrip"].item() == b"I (multiples of 10 g/cm^3)"

    itk = pytest.importorskip("SimpleITK").ReadImage(
        path
    )  # The reader of 3D Slicer, whose x and y are opposite.
    np.testing.assert_allclose(itk.TransformIndexToPhysicalPoint(voxel.tolist()), [-x, -y, z], atol=0.01)
    assert itk[voxel.tolist()] == 3


@pytest.mark.parametrize("geometry", [VOLUME, SLICE])
def test_every_format_holds_the_maps_and_the_derived_images(tmp_path, geometry):
    result, request = (
        result_on(geometry),
        Request("mg/ml", hounsfield=[62.5], without=["I"], derived=["effective_z"]),
    )
    written = export_images(tmp_path, result, geometry, ["tiff", "NIfTI", "ome_tiff"], request)
    (tmp_path / "nifti/maps.nii.gz").touch()
    assert sorted(written) == sorted(earlier_images(tmp_path)) and len(written) == 5 + 5 + 4

    for stem, expected in [
        ("map_02_I", 1e4 * result.maps[1]),
        ("hounsfield_62.5keV_without_I", derived.without(result, "I", 62.5)),
        ("effective_z", derived.effective_z(result)),
    ]:
        np.testing.assert_allclose(tifffile.imread(tmp_path / f"tiff/{stem}.tif"), expected, 1e-5, 1e-3)
        voxels = nibabel.load(tmp_path / f"nifti/{stem}.nii.gz").get_fdata()
        np.testing.assert_allclose(voxels.T[:, ::-1].reshape(geometry.shape), expected, 1e-5, 1e-3)

    with tifffile.TiffFile(tmp_path / "ome-tiff/maps.ome.tif") as file:
        assert file.is_ome and file.series[0].axes == "C" + "ZYX"[-geometry.ndim :]
        np.testing.assert_allclose(file.asarray(), 1e4 * result.maps, 1e-6)
        root = ElementTree.fromstring(file.ome_metadata)
    pixels = root.find(".//{*}Pixels")
    assert [channel.get("Name") for channel in pixels.findall("{*}Channel")] == [NAMES[0][:-1] + " ", "I"]
    sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "XYZ"]
    assert sizes == ["250.0", "500.0", "2000.0" if geometry.ndim == 3 else None]
    assert pixels.get("PhysicalSizeXUnit") == "µm" and "I (mg/ml)" in root.find(".//{*}Description").text


def test_refusals_leave_no_file(tmp_path):
    result = result_on(SLICE)
    with pytest.raises(adj.InputError, match="Did you mean 'nifti'"):
        export_images(tmp_path, result, SLICE, ["tiff", "nifty"])
    with pytest.raises(adj.InputError, match="geometry that they were reconstructed with"):
        export_images(tmp_path, result, VOLUME, "nifti")
    with pytest.raises(adj.InputError, match="not eV"):
        export_images(tmp_path, result, SLICE, "nifti", Request(hounsfield=[70000]))
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    export_images(tmp_path, result, SLICE, "nifti")
    with pytest.raises(adj.InputError, match="already exists"):
        export_images(tmp_path, result, SLICE, "nifti")

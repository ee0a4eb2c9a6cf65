import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile

import adjust_torch as adj
from adjust_torch import derived

IMAGES = [
    "hounsfield=[30]",
    "without=[Se]",
    "derived=[effective_z,electron_density]",
    "export=[nifti,ome-tiff,dicom]",
]


def test_derived_images_are_exported_and_later_replaced(command, tiny, no_figures, capsys):
    pytest.importorskip("pydicom")
    assert command(*tiny, *IMAGES, "dictionary.scale=2", "output_dir=out") is None
    result = adj.load_result("out/result.h5")
    assert "g/ml" in (printed := capsys.readouterr().out) and "multiples" not in printed
    assert json.loads(Path("out/summary.json").read_text())["headline"] in printed
    np.testing.assert_array_equal(tifffile.imread("out/ome-tiff/maps.ome.tif"), result.maps)
    voxels = nibabel.load("out/nifti/hounsfield_30keV_without_Se.nii.gz").get_fdata()
    np.testing.assert_allclose(voxels[:, ::-1, 0].T, derived.without(result, "Se", 30), rtol=1e-5)
    np.testing.assert_allclose(tifffile.imread("out/tiff/effective_z.tif"), derived.effective_z(result), 1e-5)
    assert len(list(Path("out/dicom").glob("*/*.dcm"))) == 2 + 4

    assert command(*tiny, "output_dir=out", "overwrite=true") is None
    assert [path.name[:4] for path in Path("out").glob("*/*")] == ["map_"] * 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["export=[png]"], "export takes"),
        (["export=nifti"], "a list of names"),
        (["without=[Se]"], "hounsfield=[70]"),
        (["hounsfield=[30]", "without=[Gd]"], "neither an entry"),
        (["hounsfield=[30]", "solver=ru"], "scale"),
    ],
)
def test_an_image_that_cannot_be_made_is_refused_before_the_solve(command, tiny, words, message):
    assert message in command(*tiny, *words, "output_dir=out") and not Path("out").exists()

import pytest

from adjust_torch import InputError
from adjust_torch.io.study import read_study


def study(folder, text, encoding="utf-8"):
    (folder / "scans.csv").write_bytes(text.encode(encoding))
    return read_study(folder / "scans.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("scan,labels,day\nm1/é 0.npz,a.tif,0\nm2/é 0.npz,,3\n", "utf-8"),
        ("Mice\r\n\r\nScan file;Mask;day\r\nm1\\é 0.npz;a.tif;0\r\n;;\r\nm2\\é 0.npz;;3\r\n", "utf-8-sig"),
        ("day\tPath\tSegmentation\n0\tm1/é 0.npz\ta.tif\n# 1\tlost.npz\n3\tm2/é 0.npz\n", "utf-16"),
    ],
)
def test_a_table_as_people_save_it(tmp_path, text, encoding):
    assert [(one.name, one.path, one.labels, one.facts) for one in study(tmp_path, text, encoding)] == [
        ("m1/é 0", str(tmp_path / "m1/é 0.npz"), str(tmp_path / "a.tif"), {"day": "0"}),
        ("m2/é 0", str(tmp_path / "m2/é 0.npz"), None, {"day": "3"}),
    ]


def test_a_column_that_is_a_key_sets_it(tmp_path):
    (tmp_path / "flat.npy").touch()
    first, second = study(tmp_path, "scan,name,geometry.centre,data.flat\na.npz,x,31.5,flat.npy\nb.npz,,,\n")
    assert first.settings == {"geometry.centre": "31.5", "data.flat": str(tmp_path / "flat.npy")}
    assert (first.name, second.name, second.settings, second.facts) == ("x", "b", {}, {})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.npz,a.tif\n", "must have the header"),
        ("scan,labels\n", "a row for each scan"),
        ("scan,labels\n,a.tif\n", "line 2: the scan is missing"),
        ("scan\na.npz\nA.h5\n", "would share the folder"),
        ("scan,labels\na,b.npz,a.tif\n", "more cells than headings"),
        ("scan,path\na.npz,b.npz\n", "two columns"),
    ],
)
def test_a_table_that_leaves_a_scan_open_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, text)

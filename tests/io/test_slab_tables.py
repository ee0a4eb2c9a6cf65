import h5py
import openpyxl
import pytest

from adjust_torch.errors import InputError
from adjust_torch.io.slabs import read_slab_table, stored_slabs

SLABS = [{"POM": 15}, {"POM": 30, "Cu": 1}, {"Cu": 2}, {"POM": 45, "W": 0.5}]
MM = "POM,Cu,W\n15,0,0\n30,1,0\n0,2,0\n45,0,0.5\n"
CM = "POM,Cu,W\n1.5,0,0\n3,0.1,0\n0,0.2,0\n4.5,0,0.05\n"
SPARSE = "POM,Cu,W\n15,,\n30,1,\n,2,\n45,,0.5\n"


def numbered(heading):
    return "".join(f"{number or heading},{line}\n" for number, line in enumerate(MM.split()))


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "slabs.csv").write_text(text, encoding="utf-8")
        return read_slab_table(tmp_path / "slabs.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "Thickness [cm],,\n" + CM,
        "# all values in centimetres\n" + CM,
        "cm\n" + CM,
        CM + "\nThicknesses are in cm.\n",
        "Slabs behind 2 cm of air; densities in g/cm3 or g cm-3\n" + MM,
        "Source distance in cm\nThickness in mm\n" + MM,
        "Thickness in cm\nPOM,Cu (mm),W in um\n1.5,0,0\n3,1,0\n0,2,0\n4.5,0,500\n",
        "POM (cm),Cu,W\n1.5,0,0\n3,1,0\n0,2,0\n4.5,0,0.5\n",
        SPARSE,
        SPARSE.replace("W\n", "W\n-,-,-\n"),
        "Slabs of 3 May\n\n" + SPARSE.replace(",", "\t"),
        SPARSE.replace(",", ";").replace(".", ","),
        "POM,Cu,W\n15,-,-\n30,1,–\n-,2,-\n45,-,0.5\n",
        "POM,Cu,W,Pb,note\n15,,,,\n30,1,,,warm\n,2,,,\n45,,0.5,,\n",
        *map(numbered, ["No", "N", "n", "ID", "Slab no.", "slab #", "i", "№"]),
    ],
)
def test_the_same_slabs_however_they_are_listed(read, text):
    assert read(text) == [pytest.approx(slab) for slab in SLABS]


def test_a_step_wedge_is_no_counter(read):
    assert read("Al,I\n1,1\n2,2\n3,3\n") == [{"Al": mm, "I": mm} for mm in (1, 2, 3)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Measured in cm on Monday\n" + CM, "leaves the unit of its thicknesses open"),
        ("Thickness: plastic in cm, metals in mm\n" + CM, "leaves the unit of its thicknesses open"),
        (MM[:-5], "line 5 .W.: a value is missing"),
    ],
)
def test_what_is_left_open_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_blank_cells_of_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["POM", "Cu", "W"], [15], [30, 1], [None, 2], [45, None, 0.5]]:
        book.active.append(row)
    book.save(tmp_path / "slabs.xlsx")
    assert read_slab_table(tmp_path / "slabs.xlsx") == SLABS


def test_the_unit_of_a_dataset(tmp_path):
    with h5py.File(tmp_path / "slabs.h5", "w") as file:
        file["materials"], file["thicknesses"] = ["POM"], [[1.5], [3]]
        file["thicknesses"].attrs["units"] = "cm"
    assert stored_slabs(tmp_path / "slabs.h5") == [{"POM": 15}, {"POM": 30}]

"""Scanners' and toolkits' own layouts, and what their metadata says."""

import sys

import h5py
import numpy as np
import pytest
import tifffile

from adjust_torch.errors import InputError
from adjust_torch.geometry import ConeBeam, FanBeam
from adjust_torch.geometry.detector import centre_column
from adjust_torch.io import limits, mapping
from adjust_torch.io.scan import open_scan, read_scan

# 6 views, 4 rows, 20 detectors; smooth along the rows, as images are.
_WAVE = np.sin(np.arange(20) * 0.9 + np.arange(6)[:, None, None]) + np.arange(4)[:, None] / 20
COUNTS = (30000 + 9000 * _WAVE).astype(np.uint16)
TRUTH = -np.log(COUNTS / 50000).swapaxes(0, 1)[None]
DEGREES = np.arange(6) * 30.0
GIVEN = {"flat": 50000, "angles": DEGREES}


def views(folder, name, start=0):
    for view, image in enumerate(COUNTS, start):
        tifffile.imwrite(folder / name.format(view), image, photometric="minisblack")


def said(lines, words):
    return any(words in line for line in lines)


def nikon(folder, **more):
    keys = {"Name": "part", "InputSeparator": "_", "InputFolderName": "", "SrcToObject": 131.25}
    keys |= {"SrcToDetector": 1050, "DetectorPixelsX": 20, "DetectorPixelsY": 4, "DetectorPixelSizeX": 0.2}
    keys |= {
        "DetectorPixelSizeY": 0.4,
        "Units": "mm",
        "Projections": 6,
        "InitialAngle": 327,
        "AngularStep": 30,
    }
    lines = [f"{key}={value}" for key, value in (keys | {"WhiteLevel": 50000} | more).items()]
    (folder / "part.xtekct").write_text("\r\n".join(["[XTekCT]", *lines, "[Xrays]", "XraykV=106"]))
    views(folder, "part_{:04}.tif", start=1)
    tifffile.imwrite(folder / "part_thumbnail.tif", COUNTS[0, :2])


def test_nikon(tmp_path):
    nikon(tmp_path)
    expected = ConeBeam((4, 20, 20), np.deg2rad(-327 - DEGREES), (4, 20), 131.25, 918.75)
    for path in (tmp_path, tmp_path / "part.xtekct", tmp_path / "part_*.tif"):
        scan = read_scan(path)
        np.testing.assert_allclose(scan.sinograms, TRUTH, atol=1e-6)
        np.testing.assert_allclose(scan.geometry.angles, expected.angles)
        assert (scan.geometry.magnification, scan.geometry.detector_spacing, scan.warnings) == (
            8,
            (0.4, 0.2),
            [],
        )
    measured = DEGREES + [0, 0.5, -0.25, 0, 1, 0]
    for name, head, line in (
        ("_ctdata.txt", "Projections\tFrames\n6\t2\nProjection\tAngle(deg)\tTime(s)", "{}\t{}\t1.5"),
        ("part.ang", "Proj Angle(deg)", "{}: {}"),
    ):
        (tmp_path / name).write_text("\n".join([head, *map(line.format, range(1, 7), measured)]))
        np.testing.assert_allclose(np.rad2deg(open_scan(tmp_path).geometry.angles), -327 - measured)
        np.testing.assert_allclose(
            np.rad2deg(open_scan(tmp_path, angles=tmp_path / name).geometry.angles), -measured
        )
        (tmp_path / name).unlink()
    # Whoever reversed the angles by hand still gets them reversed once.
    assert (np.diff(open_scan(tmp_path, angle_range=(0, 180), reverse=True).geometry.angles) < 0).all()


def test_nikon_settings_that_do_not_fit_or_are_in_doubt_are_named(tmp_path):
    nikon(tmp_path, ObjectOffsetX=0.05)
    scan = read_scan(tmp_path)
    assert (centre_column(scan.geometry), said(scan.warnings, "ObjectOffsetX=0.05")) == (11.5, True)
    # A detector that is moved up and towards its higher columns has the axis in its lower ones.
    nikon(tmp_path, DetectorOffsetX=0.4, DetectorOffsetY=0.2)
    geometry = open_scan(tmp_path).geometry
    assert (centre_column(geometry), geometry.detector_positions(0)[2]) == pytest.approx((7.5, 0))
    for keys, cause in (
        ({"DetectorPixelsX": 40}, "binned or cropped"),
        ({"Projections": 9}, "but 6 are there"),
    ):
        nikon(tmp_path, **keys)
        with pytest.raises(InputError, match=cause):
            open_scan(tmp_path)


@pytest.mark.parametrize(("direction", "sense"), [("CC", 1), ("CW", -1)])
def test_skyscan(tmp_path, direction, sense):
    lines = ["[System]", "Scanner=SkyScan1272", "Camera Pixel Size (um)=9.0", "[Acquisition]"]
    lines += [
        "Filename Prefix=bone_7um~00",
        "Filename Index Length=4",
        "Number Of Files=  7",
        "Camera binning=4x4",
    ]
    lines += ["Optical Axis (line)=  1", "Camera to Source (mm)=270.0", "Object to Source (mm)=200.0"]
    lines += ["Image Pixel Size (um)=26.5", "Reference Intensity=50000", "Rotation Step (deg)=30.000"]
    lines += [f"Rotation Direction={direction}", "[Reconstruction]", "Pixel Size (um)=53"]
    for name in ("bone_7um~00.log", "bone_7um~00_rec.log"):
        (tmp_path / name).write_text("\n".join(lines))
    views(tmp_path, "bone_7um~00{:04}.tif")
    tifffile.imwrite(tmp_path / "bone_7um~00_arc.tif", COUNTS[0])
    for path in (tmp_path, tmp_path / "bone*.tif"):
        scan = read_scan(path)
        np.testing.assert_allclose(scan.sinograms, TRUTH, atol=1e-6)
        np.testing.assert_allclose(np.rad2deg(scan.geometry.angles), sense * DEGREES)
        assert (scan.geometry.pixel_size, scan.geometry.origin_detector) == pytest.approx((0.0265, 70))
        assert (scan.geometry.detector_positions(0)[:2].sum(), scan.warnings) == (pytest.approx(0), [])


@pytest.mark.parametrize(
    ("name", "dtype", "options"),
    [
        ("v{}_20x4.raw", "<u2", {}),
        ("v{}_4x20.raw", ">u2", {}),
        ("v{}_20x4.raw", "<u4", {}),
        ("v{}_20x4.bin", ">f4", {}),
        ("v{}.img", "<i4", {"frame": (4, 20), "dtype": "int32", "header": 12}),
    ],
)
def test_raw_frames(tmp_path, name, dtype, options):
    for view, image in enumerate(COUNTS):
        (tmp_path / name.format(view)).write_bytes(
            bytes(options.get("header", 0)) + image.astype(dtype).tobytes()
        )
    np.testing.assert_allclose(read_scan(tmp_path, **GIVEN, **options).sinograms, TRUTH, atol=1e-6)
    (tmp_path / name.format(3)).write_bytes(bytes(30))
    with pytest.raises(InputError, match="v3.* has 30 bytes"):
        read_scan(tmp_path, **GIVEN, **options)


def test_a_raw_stack_asks_for_what_it_cannot_tell(tmp_path):
    COUNTS.tofile(path := tmp_path / "scan.raw")
    for options in ({}, {"frame": (4, 20)}, {"frame": (7, 20), "dtype": "uint16"}):
        with pytest.raises(InputError, match="data.frame.*data.dtype"):
            open_scan(path, **GIVEN, **options)
    np.testing.assert_allclose(
        read_scan(path, frame=(4, 20), dtype="uint16", **GIVEN).sinograms, TRUTH, atol=1e-6
    )


@pytest.mark.parametrize("form", ["matrix", "[X,C]", "[X,Y,C]", "i32", "u64", "no description"])
def test_pixet_frames(tmp_path, form):
    y, x = np.mgrid[:4, :20].reshape(2, -1)
    dtype = {"i32": "<i4", "u64": "<u8"}.get(form)
    for view, image in enumerate(COUNTS):
        listed = {"[X,C]": np.c_[20 * y + x, image.ravel()], "[X,Y,C]": np.c_[x, y, image.ravel()]}
        path = tmp_path / f"frame_{view}.{'pmf' if dtype else 'txt'}"
        image.astype(dtype).tofile(path) if dtype else np.savetxt(path, listed.get(form, image), "%d")
        if form != "no description":
            head = f"{'B' if dtype else 'A'}000000001\n[F0]\n"
            kind = (
                f"Type={form if dtype else 'i32'} {form if form in listed else 'matrix'} width=20 height=4\n"
            )
            path.with_name(path.name + ".dsc").write_text(head + kind)
    np.savetxt(tmp_path / "angles.txt", DEGREES)
    for path in (tmp_path, tmp_path / "frame_*"):
        scan = read_scan(path, axes="views:rows:detectors", **GIVEN)
        np.testing.assert_allclose(scan.sinograms, TRUTH, atol=1e-6)


def rtk(folder, **tags):
    """A stack with its geometry; `tags` have a value for all projections or for each."""
    itk = pytest.importorskip("SimpleITK")
    image = itk.GetImageFromArray(np.stack([TRUTH[0].swapaxes(0, 1)] * 2, -1) * [1, 0.5], isVector=True)
    image.SetSpacing((0.5, 2, 1))
    image.SetOrigin((-4, -3, 0))
    itk.WriteImage(image, folder / "projections.mha")
    tags = {"SourceToIsocenterDistance": 100, "SourceToDetectorDistance": 150, "GantryAngle": DEGREES} | tags

    def elements(view):
        chosen = {tag: value for tag, value in tags.items() if np.ndim(value) == (view is not None)}
        return "".join(f"<{tag}>{np.ravel(value)[view or 0]}</{tag}>" for tag, value in chosen.items())

    body = elements(None) + "".join(f"<Projection>{elements(view)}</Projection>" for view in range(6))
    (folder / "geometry.xml").write_text(
        f'<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<RTKThreeDCircularGeometry version="3">{body}'
        "</RTKThreeDCircularGeometry>"
    )
    return open_scan(folder / "projections.mha", signal="attenuation")


def test_a_circular_rtk_scan_is_a_cone_and_is_read_in_parts(tmp_path):
    source = rtk(tmp_path, ProjectionOffsetX=-1.25)
    geometry = source.geometry
    assert (type(geometry), geometry.source_origin, geometry.origin_detector) == (ConeBeam, 100, 50)
    assert (geometry.detector_spacing, geometry.detector_offsets) == ((2, 0.5), (0, -0.5))
    np.testing.assert_allclose(np.rad2deg(geometry.angles), DEGREES, atol=1e-9)
    part = source.read(slice(1, 3), slice(1, 6, 2)).sinograms
    np.testing.assert_allclose(part[1], TRUTH[0, 1:3, 1::2] / 2, atol=1e-6)


def test_any_rtk_orbit_casts_shadows_as_its_projection_matrices_do(tmp_path):
    names = "OutOfPlaneAngle InPlaneAngle SourceOffsetX SourceOffsetY ProjectionOffsetX ProjectionOffsetY"
    values = np.random.default_rng(0).uniform(-5, 5, (6, 6))
    geometry = rtk(tmp_path, **dict(zip(names.split(), values, strict=True))).geometry
    rows, columns = geometry.frames.shadows(np.array([[3.0, -2, 1]]))

    def turn(degrees, first, second):
        matrix, (sin, cos) = np.eye(3), (np.sin(np.deg2rad(degrees)), np.cos(np.deg2rad(degrees)))
        matrix[[first, first, second, second], [first, second, first, second]] = cos, -sin, sin, cos
        return matrix

    for view, (out, within, *source, across, up) in enumerate(values.T):
        # RTK's documented product of a rotation, a shift to the source, a magnification and a shift.
        x, y, z = turn(-within, 0, 1) @ turn(-out, 1, 2) @ turn(-DEGREES[view], 2, 0) @ [3, 1, 2]
        u, v = np.subtract([x, y], source) * 150 / (100 - z) + source - [across, up]
        assert (columns[view, 0] + 9.5, rows[view, 0] + 1.5) == pytest.approx(((u + 4) / 0.5, (v + 3) / 2))


def test_a_table_of_vectors_gives_the_geometry(tmp_path):
    np.savez(path := tmp_path / "scan.npz", sinograms=TRUTH)
    cone = ConeBeam((4, 20, 20), np.deg2rad(DEGREES), (4, 20), 80, 80, pixel_size=0.5, detector_offset=1.5)
    helix = cone.helical(12.0)
    np.savetxt(tmp_path / "orbit.txt", helix.vectors)
    source = open_scan(path, geometry={"vectors": tmp_path / "orbit.txt"})
    np.testing.assert_allclose(source.geometry.vectors, helix.vectors)
    assert (source.geometry.shape, source.geometry.pixel_size) == ((14, 23, 23), pytest.approx(0.5, rel=1e-3))
    part = source.read(slice(2, 4), slice(3)).geometry
    assert part.frames.shadows(np.zeros((1, 3)))[0] == pytest.approx(
        helix.frames.shadows(np.zeros((1, 3)))[0][:3] - 1
    )
    names = [f"{vector}_{axis} (cm)" for vector in ("source", "detector", "u", "v") for axis in "xyz"]
    table, listed = np.c_[np.arange(6), helix.vectors / 10], {"vectors": tmp_path / "orbit.csv"}
    np.savetxt(listed["vectors"], table, delimiter=",", header=",".join(["view", *names]))
    np.testing.assert_allclose(open_scan(path, geometry=listed).geometry.vectors, helix.vectors)
    np.savetxt(listed["vectors"], table, delimiter=",", header=",".join(["view", *names[::-1]]))
    with pytest.raises(InputError, match="must be in the order source or ray"):
        open_scan(path, geometry=listed)
    circle = open_scan(path, rows=1, geometry={"vectors": cone.to_vectors().vectors}).geometry
    assert (type(circle), circle.source_origin, circle.detector_offset) == (FanBeam, 80, 1.5)
    for geometry, cause in (
        ({"vectors": helix.vectors[:, :9]}, "12 numbers"),
        ({"vectors": helix.vectors, "centre": 3}, "geometry.centre cannot be set"),
    ):
        with pytest.raises(InputError, match=cause):
            open_scan(path, geometry=geometry)


def nexus(path, fields=(), keyed=True):
    keys = np.array([2, 1] + [0] * 7 if keyed else [0] * 6)
    frames = np.concatenate([0 * COUNTS[:1], 0 * COUNTS[:1] + 50000, COUNTS, COUNTS[:1]]) if keyed else COUNTS
    classes = {
        "": "entry",
        "/rig": "instrument",
        "/rig/pco": "detector",
        "/rig/tube": "source",
        "/mouse": "sample",
    }
    with h5py.File(path, "w") as file:
        for name, kind in (classes | {"/plot": "data"}).items():
            file.create_group(f"run7{name}").attrs["NX_class"] = f"NX{kind}"
        file["run7/rig/pco/data"] = frames
        file["run7/plot/frames"] = file["run7/rig/pco/data"]
        file["run7/plot/stage"] = np.r_[0, 0, DEGREES, 0] if keyed else DEGREES
        file["run7/plot/stage"].attrs["units"] = "deg"
        file["run7/plot"].attrs.update(signal="frames", axes=["stage", ".", "."])
        if keyed:
            file["run7/rig/pco/image_key"], file["run7/rig/pco/image_key_control"] = keys, [*keys[:-1], -1]
        for name, (value, unit) in dict(fields).items():
            file.create_dataset(f"run7/{name}", data=value).attrs["units"] = unit
    return path


def test_nexus_is_read_by_its_classes(tmp_path):
    for options in ({}, {"dataset": "/run7/plot/frames", "angles": "run7/plot/stage"}):
        scan = read_scan(nexus(tmp_path / "scan.nxs"), **options)
        np.testing.assert_allclose(scan.sinograms, TRUTH, atol=1e-6)
        np.testing.assert_allclose(np.rad2deg(scan.geometry.angles), DEGREES)
    bare = read_scan(nexus(tmp_path / "bare.nxs", keyed=False), flat=50000)
    np.testing.assert_allclose(bare.sinograms, TRUTH, atol=1e-6)


def test_nexus_lengths_and_the_axis(tmp_path):
    fields = {"rig/pco/x_pixel_size": (20, "micrometres"), "mouse/x_pixel_size": (2e-6, "Meter")}
    fields |= {"rig/pco/x_rotation_axis_pixel_position": (-1.25, "pixel")}
    scan = read_scan(nexus(tmp_path / "scan.nxs", fields))
    assert (scan.geometry.pixel_size, centre_column(scan.geometry)) == pytest.approx((0.002, 8.25))
    fields |= {"rig/tube/distance": (-5, "cm"), "rig/pco/distance": (450, "millimeter")}
    cone = open_scan(nexus(tmp_path / "scan.nxs", fields)).geometry
    assert (cone.magnification, cone.pixel_size, cone.detector_spacing) == pytest.approx((10, 0.002, 0.02))


def test_data_exchange_reads_the_group_that_is_asked_for(tmp_path):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        for group, flat in (("exchange", 40000), ("exchange_1", 50000)):
            file[f"{group}/data"], file[f"{group}/data_white"] = COUNTS, np.full((2, 4, 20), flat)
            file[f"{group}/theta"] = DEGREES
    for dataset in ("/exchange_1/data", "exchange_1"):
        np.testing.assert_allclose(read_scan(path, dataset=dataset).sinograms, TRUTH, atol=1e-6)
    assert said(read_scan(path).notes, "also holds exchange_1/data")


def test_the_missing_part_of_a_virtual_dataset_is_named_and_masked(tmp_path):
    layout = h5py.VirtualLayout((6, 4, 20), np.float32)
    for part in range(3):
        with h5py.File(tmp_path / f"part{part}.h5", "w") as file:
            file["frames"] = TRUTH[0].swapaxes(0, 1)[part::3]
        layout[part::3] = h5py.VirtualSource(f"part{part}.h5", "frames", (2, 4, 20))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_virtual_dataset("sinograms", layout, fillvalue=0)
    (tmp_path / "part1.h5").unlink()
    scan = read_scan(tmp_path / "scan.h5", axes="views:rows:detectors", angles=DEGREES)
    assert said(scan.warnings, "lacks part1.h5")
    is_lost = np.broadcast_to((np.arange(6) % 3 == 1)[:, None], TRUTH.shape)
    np.testing.assert_array_equal(scan.mask, is_lost)
    np.testing.assert_allclose(scan.sinograms, TRUTH * ~is_lost, atol=1e-6)


def test_compression_plugins_are_loaded_or_named(tmp_path, monkeypatch):
    plugins = pytest.importorskip("hdf5plugin")
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file.create_dataset("counts", data=COUNTS.swapaxes(0, 1)[None], **plugins.Bitshuffle())
    np.testing.assert_allclose(read_scan(path, **GIVEN).sinograms, TRUTH, atol=1e-6)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda number: False)
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(InputError, match=r"bitshuffle.*hdf5plugin.*\[formats\]"):
        read_scan(path, **GIVEN)


def test_formats_of_images_and_missing_extras_are_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    (tmp_path / "series").mkdir()
    for name in ("bins.nii.gz", "series/IM0001", "scan.mha"):
        (tmp_path / name).write_bytes(bytes(128) + b"DICM" * ("IM" in name))
    for name, cause in (
        ("bins.nii.gz", "domain=images"),
        ("series", "domain=images"),
        ("scan.mha", r"\[formats\]"),
    ):
        with pytest.raises(InputError, match=cause):
            open_scan(tmp_path / name)


def test_what_is_too_large_is_refused_before_it_is_read(tmp_path, monkeypatch):
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:
        file.create_dataset("sinograms", (8, 4000, 3000, 4000), np.float32, chunks=(1, 1, 1, 4000))
        file.create_dataset("wide", (2, 30, 200_000), np.float32)
    source = open_scan(path, angle_range=(0, 360))
    monkeypatch.setattr(h5py.Dataset, "__getitem__", None)
    with pytest.raises(InputError, match=r"needs about 4.61e\+03 GB, but .*data.rows"):
        source.read()
    with pytest.raises(InputError, match="200,000 detectors, but at most 131,072"):
        open_scan(path, dataset="wide", axes="channels:views:detectors")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on address space")
def test_free_memory_minds_the_limit_on_address_space():
    import resource

    import psutil

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 200_000_000, before[1]))
    try:
        left, clause = limits.free_memory()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert (left, "ulimit -v" in clause) == (pytest.approx(2e8, rel=0.1), True)


@pytest.mark.parametrize("most", [30, 200, 1000])
@pytest.mark.parametrize("order", "CF")
def test_a_large_file_is_mapped_a_part_at_a_time(tmp_path, monkeypatch, most, order):
    np.save(path := tmp_path / "counts.npy", np.asarray(COUNTS[..., :15], order=order))
    sizes, memmap = [], np.memmap
    monkeypatch.setattr(mapping, "_MOST_MAPPED_BYTES", most)
    monkeypatch.setattr(np, "memmap", lambda *given: sizes.append(2 * given[-1]) or memmap(*given))
    part = open_scan(path, axes="views:rows:detectors", **GIVEN).read(slice(1, 3), slice(1, 6, 2))
    np.testing.assert_allclose(part.sinograms, TRUTH[:, 1:3, 1::2, :15], atol=1e-6)
    assert max(sizes) <= most

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

from adjust_torch.cli import inspect
from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load, solve
from adjust_torch.errors import InputError
from adjust_torch.physics import Dictionary, source_spectrum
from adjust_torch.physics.forward import polychromatic_model
from experiments import micro_ct

ENERGIES = np.linspace(8, 30, 12)
TABLE = Dictionary.from_materials(["Fe", "Zn", "Se", "Zr", "Mo"], ENERGIES)
ANGLES = np.linspace(0, np.pi, 60, endpoint=False)
# Element, x, y and radius.
DISCS = [("Zn", -9, 4, 5), ("Se", 8, 7, 4), ("Mo", 2, -9, 6)]


def chords(x, y, radius):
    distance = np.arange(40) - 19.5 - x * np.cos(ANGLES[:, None]) - y * np.sin(ANGLES[:, None])
    return 2 * np.sqrt((radius**2 - distance**2).clip(0))


SINOGRAMS = sum(TABLE.select(name).spectra.numpy()[0, :, None, None] * chords(*disc) for name, *disc in DISCS)
SIMPLEST = ("data=file", "data.path=scan.npz", "dictionary=file", "dictionary.path=spectra.csv")


def write_table(heading, first_column, table=TABLE):
    header = ",".join([heading, *table.names])
    np.savetxt("spectra.csv", np.c_[first_column, table.spectra.T], delimiter=",", header=header, comments="")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("scan.npz", sinograms=SINOGRAMS, angles=ANGLES)
    write_table("energy", ENERGIES)


@pytest.mark.parametrize(("heading", "first_column"), [("energy", ENERGIES), ("bin", range(12))])
def test_the_simplest_files_give_named_maps(heading, first_column):
    write_table(heading, first_column)
    config = compose_config(*SIMPLEST, "n_materials=3")
    inputs = load(config)
    result = solve(config, inputs)
    assert any("Assumed a parallel beam, unit pixels" in note for note in inputs.notes)
    assert sorted(result.materials) == ["Mo", "Se", "Zn"]
    for name, x, y, _ in DISCS:
        assert result.maps[result.materials.index(name), 20 - y, 20 + x] > 0.9


def test_the_dictionary_follows_the_selection_and_merging_of_channels():
    expected = TABLE.spectra[:, 2:10].unflatten(1, (4, 2)).mean(2)
    selection = ("data.channels=[2,11]", "data.rebin=2")
    tabulated = (*SIMPLEST[:2], "data.energy_grid=[8,30]", "dictionary.materials=[Fe,Zn,Se,Zr,Mo]")
    for words in (SIMPLEST, (*SIMPLEST, "data.energy_grid=[8,30]"), tabulated):
        torch.testing.assert_close(load(compose_config(*words, *selection)).dictionary.spectra, expected)


def test_a_fine_table_and_a_spectrum_file_are_folded_into_wide_bins():
    fine = np.linspace(5, 35, 61)
    write_table("keV", fine, Dictionary.from_materials("Al", fine))
    np.savetxt("source.csv", [[5, 35], [35, 5]], delimiter=";", header="keV;photons")
    edges = np.linspace(8, 32, 13)
    words = (f"data.bin_edges={edges.tolist()}", "spectrum=file", "spectrum.path=source.csv")
    dictionary = load(compose_config(*SIMPLEST, *words, "dictionary.unit=1/cm")).dictionary
    samples = np.linspace(8, 32, 1201)[1::2]
    curve = Dictionary.from_materials("Al", samples).spectra.numpy().reshape(12, -1)
    expected = np.average(curve, axis=1, weights=40 - samples.reshape(12, -1)) / 10
    np.testing.assert_allclose(dictionary.spectra[0], expected, rtol=0.01)
    assert dictionary.unit == "1/mm"
    assert dictionary.response is not None


def test_hidden_filtration_is_recovered_from_a_box_of_water():
    fine = np.linspace(5.5, 99.5, 95)
    tubes = [(60, {"Al": 1.7}), (100, {"Cu": 0.4})]
    response = np.stack([fine * source_spectrum(fine, "W", *tube).numpy() for tube in tubes])
    water = Dictionary.from_materials("water", fine, attenuation="linear").spectra.numpy()[0]
    signal = np.exp(-chords(1, -2, 16)[..., None] * water) @ response.T / response.sum(1)
    np.savez("scan.npz", sinograms=-np.log(signal).transpose(2, 0, 1), angles=ANGLES)
    stated = "spectrum.tubes=[{anode:W,kvp:60},{anode:W,kvp:100,filters:{Cu:0.1}}]"
    words = (*SIMPLEST[:2], "spectrum=three_kvp", stated, "dictionary=biomedical")
    inputs = load(compose_config(*words, "+data.reference.water={rows:[14,28],columns:[14,28]}"))
    found = re.search(r"([\d.]+) mm Al, ([\d.]+) mm Cu", " ".join(inputs.notes))
    assert list(map(float, found.groups())) == pytest.approx([1.7, 0.4], rel=0.1)
    with pytest.raises(InputError, match="No filter makes the box"):
        load(compose_config(*words, "+data.reference.water={rows:[0,3],columns:[0,3]}"))


def test_a_table_with_other_channels_is_refused():
    write_table("bin", range(5), TABLE.select_channels(slice(5)))
    with pytest.raises(InputError, match="spectra.csv has 5 rows, but the scan has 12 channels"):
        load(compose_config(*SIMPLEST))


def test_inspect_reports_draws_and_replaces_nothing(tmp_path, capsys):
    (tmp_path / "scan.npz").rename(name := "é, a=b (1).npz")
    (earlier := tmp_path / "é, a=b (1)-preview.png").write_text("earlier")
    assert inspect.main([name, "data.energy_grid=[8,30]"]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("(12, 60, 40)", "8 to 30 keV", "Assumed a parallel beam"))
    assert (tmp_path / "é, a=b (1)-preview-2.png").read_bytes().startswith(b"\x89PNG")
    assert earlier.read_text() == "earlier"
    (tmp_path / "b.npz").write_bytes((tmp_path / name).read_bytes())
    for words in (["b.npz", name], ["[b.npz,b.npz]"], ["data.path=[b.npz,b.npz]"]):
        assert inspect.main([*words, "data.axes=rows:views:detectors", "--preview=no.gif"]) == 1
        assert "(2, 12, 60, 40)" in capsys.readouterr().out
    for words, cause in (
        (["spectra.csv"], "spectra.csv is not in a format"),
        ([name, "data.axis=1"], "data.axis"),
    ):
        assert inspect.main(words) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert cause in line


def test_micro_ct_finds_every_particle_in_the_right_map(tmp_path):
    particles = micro_ct.scattered_particles(9, radii=(0.3, 0.4))
    micro_ct.write_folder(tmp_path / "scan", particles, views=90)
    coarser = ("geometry.shape=85", f"geometry.pixel_size={3 * micro_ct.PIXEL}")
    box = ("data.measured.quartz.rows=[39,46]", "data.measured.quartz.columns=[39,46]")
    config = compose_config("+experiment=micro_ct", "data.path=scan", *coarser, *box)
    inputs = load(config)
    assert not inputs.warnings
    assert inputs.mask[:, :, [40, 90, 131, 200]].all()
    quartz = Dictionary.from_materials("SiO2@2.65", inputs.dictionary.energies, attenuation="linear").spectra
    assert (inputs.dictionary.select("quartz").spectra / quartz).mean() == pytest.approx(1, abs=0.1)
    fractions = micro_ct.mean_fractions(solve(config, inputs), particles)
    is_own = np.array([[particle.material == metal for metal in micro_ct.METALS] for particle in particles])
    assert fractions[is_own].min() > 0.7
    assert fractions[~is_own].max() < 0.1


def test_the_quail_has_bones_in_soft_tissue(reference_data):
    config = compose_config("+experiment=quail", "data.path=.", "solver.max_iterations=40")
    config["data"]["path"] = reference_data / "quail_three_kvp"
    whole = load(config)
    views = slice(0, None, 12)
    inputs = replace(whole, sinograms=whole.sinograms[:, views], projector=whole.projector.subset(views))
    result = solve(config, inputs)
    bone, soft = (result.maps[result.materials.index(name)] for name in ("bone", "soft tissue"))
    wing, breast = np.s_[198:224, 73:93], np.s_[110:170, 45:85]
    assert bone[wing].max() > 0.3 > 0.02 > bone[breast].mean()
    assert soft[breast].mean() == pytest.approx(1, abs=0.05)
    # On all views, of which the solver saw one in twelve.
    fine = result.dictionary.select(result.materials)
    fitted = polychromatic_model(whole.projector(result.maps), fine.fine_spectra, fine.response)
    assert (fitted - whole.sinograms).norm() < 0.04 * whole.sinograms.norm()

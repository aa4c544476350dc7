import pytest

import controller

CLEAN = '[network]\nnoise_dbm = -90  # 20 °C\n\n[surface]\nstates = "tables/states.csv"\n'


@pytest.fixture
def path(tmp_path):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables" / "states.csv").write_text("code,magnitude_db,phase_deg\n0,0,0\n1,0,180\n")
    return tmp_path / "lab.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_lab_file_survives_notepad(path, encoding, line_end):
    path.write_bytes(CLEAN.replace("\n", line_end).encode(encoding))
    lab = controller.load_lab(path)
    assert lab.settings.network.noise_dbm == -90 and lab.surface.states == pytest.approx([1, -1])


def test_backslashes_in_single_quotes_work_on_every_system(path):
    path.write_text(CLEAN.replace('"tables/states.csv"', r"'tables\states.csv'"), encoding="utf-8")
    assert controller.load_lab(path).surface.bits == 1


@pytest.mark.parametrize(
    ("text", "place", "cause"),
    [
        ('[surface]\nstates = "C:\\Users\\lab\\states.csv"', "line 2", "'single quotes'"),
        ('[surface]\nstates = "data\\tables.csv"', "line 2", "'single quotes'"),
        ("[network]\n\nblok_s = 1", "line 3", "did you mean block_s?"),
        ("[surface]\nblock_s = 1", "line 2", "belongs under [network]"),
        ("[netwrk]", "line 1", "did you mean network?"),
        ("[instruments.a]\nresourse = 'x'", "line 2", "did you mean resource?"),
        ("[network]\nblock_s = 0,5", "line 2", "decimals with a point"),
        ("[network]\nnoise_dbm = −90", "line 2", "typographic minus"),
        ("[network]\nnoise_dbm = -90 dBm", "line 2", "number alone"),
        ("[board]\nport = COM5", "line 2", "quotation marks"),
        ("[geometry]\nsensors_m = [1, 2, 3]", "line 2", "sensors_m = [[0, 2, 1]] even for one sensor"),
        ("[geometry]\nsource_m = [1, 2]", "line 2", "must be [x, y, z], not [1, 2]"),
        ("[network]\nblock_s = nan", "line 2", "finite"),
        ("[network]\nblock_s = true", "line 2", "number"),
        ("[network]\nefficiency = 80", "line 2", "less than or equal to 1"),
        ("[network]\nobjective = 'fair'", "line 2", "'sum' or 'max-min'"),
        ("[surface]\nrows = 1000\ncolumns = 1000", "line 1", "over the limit"),
        ("[surface]\nstuck = { 30 = 0 }", "line 2", "elements 0 to 29"),
        ("[surface]\nrows = 8\n[board]\ndriver = 'opensourceris'", "line 2", "this board has 16"),
        ("[board]\ndriver = 'brigde'", "line 1", "bridge, opensourceris"),
        ("[bench]\nmeter = 'sa'", "line 2", "no [instruments.sa]"),
        ("[instruments.g]\nkind = 'generator'\n[bench]\nmeter = 'g'", "line 4", "must have kind analyser"),
        ("[instruments.g]\n[links.wet]\nlevel_dbm = 0", "line 3", "above the source's max_level_dbm of -10"),
        ("[instruments.g]\nresource = '192.0.2.1'", "line 1", "not a VISA resource"),
        ('[links."sensor/1"]', "line 1", "not a link"),
        ('[links.wet]\ncommands = "A\\nOUTP ON"', "line 2", "one line"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_cause(path, text, place, cause):
    path.write_text(text, encoding="utf-8")
    with pytest.raises(controller.InputError) as error:
        controller.load_lab(path)
    assert str(error.value).startswith(f"{path}, {place}: ") and cause in str(error.value)


def test_a_list_must_have_one_value_a_sensor():
    lab = controller.Lab({"network": {"weights": [1, 2]}})
    assert len(controller.plan(lab).rates_bit_per_hz) == 2
    with pytest.raises(controller.InputError, match="lists 2 values, but there are 6 sensors"):
        controller.plan(lab, controller.Lab().draw_channels())


def test_the_geometry_gives_the_papers_path_gains():
    draws = [controller.Lab({"geometry": {"seed": seed, "sensors": 1}}).draw_channels() for seed in range(300)]
    to_surface, to_sensor = 0.01 * 10**-2.2, 0.01 * (4 + 36 + 0.25) ** -1.1
    for values, expected in [
        ([draw.surface_gain for draw in draws], 30 * to_surface),
        ([(abs(draw.wet_cascade) ** 2).mean() for draw in draws], to_surface * to_sensor),
        ([abs(draw.wit_direct[0]) ** 2 for draw in draws], 0.01 * 100.25**-1.75),
    ]:
        assert sum(values) / len(values) == pytest.approx(expected, rel=0.12)

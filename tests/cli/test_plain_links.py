"""Links of a lab's own at the bench, and where they meet other features."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import controller
from tests.support.labs import (
    ANALYSER,
    BRIDGE,
    GENERATOR,
    results,
    rows,
    small_lab,
    small_tables,
    true_gain_db,
    write_lab,
)

TWO_METERS = {"generator": GENERATOR, "phone": ANALYSER, "spy": ANALYSER}
OF_THE_PAPER = re.compile(r"\b(wet|wit|uplinks?|sensors?|access point|paper|harvest\w*)\b", re.IGNORECASE)
PATTERNS = np.random.default_rng(5).integers(4, size=(40, 12))


def tables(links, **more):
    basics = {"surface": {"rows": 3, "columns": 4}, "board": BRIDGE, "instruments": TWO_METERS}
    return basics | {"bench": {"repeats": 1}, "links": links} | more


def lab_file(links, **more):
    return controller.load_lab(write_lab(Path("lab.toml"), tables(links, **more)))


def assert_predicts(link, lab, name):
    true = 10 ** (true_gain_db(lab, name, PATTERNS) / 10)
    np.testing.assert_allclose(np.abs(link.field(1j**PATTERNS)) ** 2, true, atol=0.04 * true.max())


def test_a_lab_without_sensors_does_all_its_work_and_never_hears_of_them(irsctl):
    links = {"aux": {"meter": "phone", "loss_db": 6}, "北 2": {"meter": "spy"}, "7": {"meter": "spy"}}
    lab, said = lab_file(links, geometry={"source_m": [-0.5, -1, 0]}), ""
    for command in (
        "doctor lab.toml --dry-run",
        "measure lab.toml --link 7 --source generator --dry-run",
        "set lab.toml --steer-deg 20 --dry-run",
        "scan lab.toml --link all --patterns random:60 --steer-deg 10 -o scan --dry-run",
        "sound lab.toml --link 7 -o sounding --dry-run",
        "sound lab.toml --resume -o sounding --dry-run",
        "export sounding -o channels.mat",
        "export sounding -o channels.csv",
        "focus lab.toml --channels channels.mat -o focused --dry-run",
        "export focused -o link.csv",
        "fit sounding --link aux -o refitted.npz",
        "fit scan --link 7",
        "export scan -o scan.mat",
        "report sounding",
    ):
        result = irsctl(*command.split())
        assert result.code == 0, (command, result.err)
        said += result.out + result.err
    written = [path for path in Path().rglob("*") if path.suffix in (".csv", ".html", ".toml")]
    assert not OF_THE_PAPER.findall(said + "".join(path.read_text(encoding="utf-8") for path in written))

    channels = controller.load_channels("channels.mat")
    assert channels.links() == list(links) and not channels.origin.uncalibrated
    for name in links:
        assert_predicts(channels.whole_link(name), lab, name)
    np.testing.assert_allclose(np.load("refitted.npz")["cascade"], channels.link("aux")[1], rtol=1e-6)
    assert sorted(path.name for path in Path("sounding/links").iterdir()) == ["7.npz", "_aux.npz", "北 2.npz"]
    for row in results(Path("scan")):
        true_db = true_gain_db(lab, row["link"], controller.named_pattern(lab, row["pattern"]))
        assert float(row["gain_db"]) == pytest.approx(true_db, abs=0.3)
    (focused,) = controller.load_summary("focused").sounding
    assert focused.link == "aux" and focused.measured_best_db > true_gain_db(lab, "aux", PATTERNS).max()


def test_what_needs_sensors_says_what_to_do(irsctl):
    lab_file({"bob": {"meter": "phone"}})
    write_lab(Path("sensors.toml"), small_tables())
    assert irsctl("plan", "sensors.toml", "-o", "plan.json").code == 0
    for command in (
        "plan -o new.json",
        "run plan.json --dry-run -o run",
        "play plan.json --dry-run --blocks 1 -o play",
    ):
        name, *arguments = command.split()
        result = irsctl(name, "lab.toml", *arguments)
        assert result.code == 2 and "irsctl focus with --link bob" in result.err and "sensors_m" in result.err
    assert sorted(path.name for path in Path().iterdir()) == ["lab.toml", "plan.json", "sensors.toml"]


def test_channels_of_other_links_are_refused_or_named(irsctl):
    controller.save_channels(lab_file({"bob": {"meter": "phone"}}).draw_channels(), "bob.npz")
    write_lab(Path("sensors.toml"), small_tables())
    write_lab(Path("both.toml"), small_tables(links={"bob": {}}))
    scan = ("--patterns", "stripes", "--link", "all", "--channels", "bob.npz", "--dry-run", "-o", "scan")
    assert "the channels are for bob" in irsctl("plan", "sensors.toml", "--channels", "bob.npz").err
    assert "only plain links (bob)" in irsctl("plan", "both.toml", "--channels", "bob.npz").err
    lab_file({"eve": {"meter": "spy"}})
    assert "are for bob, but lab.toml has eve" in irsctl("scan", "lab.toml", *scan).err
    lab_file({"eve": {"meter": "spy"}, "bob": {"meter": "phone"}})
    assert "the channels lack eve" in irsctl("scan", "lab.toml", *scan).err
    assert {row["link"] for row in results(Path("scan"))} == {"bob"}


def test_a_lab_with_both_kinds_sounds_all_and_plans_for_its_sensors(irsctl):
    dmm = {"kind": "dc-meter", "load_ohm": 1e5, "settle_s": 0, "nplc": 0.02}
    instruments = {"generator": GENERATOR, "analyser": ANALYSER, "dmm": dmm}
    both = small_tables(geometry={"sensors": 1}, links={"wetland": {}}, instruments=instruments)
    lab = controller.load_lab(write_lab(Path("lab.toml"), both))
    assert irsctl("sound", "lab.toml", "--dry-run", "-o", "sounding").code == 0
    channels, conditions = controller.load_channels("sounding"), controller.load_summary("sounding").conditions
    for name in ("wetland", "wet/1", "wit/1"):
        assert_predicts(channels.whole_link(name), lab, name)
    assert {row["link"] for row in rows(Path("sounding")) if row["role"] == "harvest"} == {"wet/1"}
    assert [name for name, each in conditions.items() if each.dc_meter] == ["wet/1"]
    assert irsctl("plan", "lab.toml", "--channels", "sounding", "-o", "plan.json").code == 0
    assert "wetland" not in Path("plan.json").read_text()
    assert irsctl("run", "lab.toml", "plan.json", "--channels", "sounding", "--dry-run", "-o", "run").code == 0
    assert irsctl("play", "lab.toml", "plan.json", "--blocks", 1, "--dry-run", "-o", "play").code == 0


def test_a_plan_takes_no_doubt_from_a_plain_link(irsctl):
    instruments = {"generator": GENERATOR, "analyser": ANALYSER, "radio": {"driver": "soapy"}}
    links = {"bob": {"meter": "radio", "loss_db": 120}}
    lab = small_lab(geometry={"sensors": 1}, instruments=instruments, bench={"meter": "analyser"}, links=links)
    bob, *_ = controller.sound(lab, "sounding", dry_run=True, report=False).sounding
    assert (bob.link, bob.calibrated, bob.trusted) == ("bob", False, False)
    assert not re.search("uncalibrated|trusted", " ".join(controller.plan(lab, "sounding").notes))


def test_each_link_is_steered_from_its_own_transmitter(irsctl):
    right = {"meter": "spy", "transmitter_m": [20, -20, 0], "receiver_m": [0, -20, 0]}
    surface = {"rows": 1, "columns": 16, "bits": 3}
    lab = lab_file({"bob": {"meter": "phone"}, "eve": right}, surface=surface, geometry={"rician_db": 60})
    result = irsctl("set", "lab.toml", "--steer-deg", 0, "--link", "eve", "--dry-run")
    assert "[links.eve]" in result.err and "azimuth 45°" in result.err and "warning" not in result.err
    cascade, codes = lab.draw_channels().link("eve")[1], controller.named_pattern(lab, result.out.split()[0])
    assert abs(lab.surface.reflection(codes) @ cascade) > 0.95 * np.abs(cascade).sum()
    guessed = irsctl("set", "lab.toml", "--steer-deg", 0, "--dry-run").err
    assert "does not give geometry.source_m," in guessed and not OF_THE_PAPER.search(guessed)
    assert "needs --steer-deg" in irsctl("set", "lab.toml", "--pattern", "stripes", "--link", "eve", "--dry-run").err
    with pytest.raises(controller.InputError, match="has no link wet/1; name one of bob, eve"):
        controller.steered_pattern(lab, 0, link="wet/1")


def test_an_uncalibrated_plain_link_stays_on_its_meters_scale_and_can_be_rehearsed(irsctl):
    instruments = {"generator": GENERATOR, "radio": {"driver": "soapy"}}
    lab = lab_file({"bob": {"loss_db": 5}}, instruments=instruments)
    assert irsctl("sound", "lab.toml", "--dry-run", "-o", "sounding").code == 0
    link = controller.load_channels("sounding").whole_link("bob")
    strongest = max((row for row in rows(Path("sounding")) if row["pattern"]), key=lambda row: float(row["power_dbfs"]))
    predicted = abs(link.field(1j ** controller.named_pattern(lab, strongest["pattern"]))) ** 2
    for gain in (predicted, link.measured.gain):
        assert 10 * np.log10(gain) == pytest.approx(float(strongest["power_dbfs"]), abs=0.3)
    result = irsctl("focus", "lab.toml", "--channels", "sounding", "--strict", "--dry-run", "-o", "focused")
    assert result.code == 0 and "overload" not in result.err
    for number, source in enumerate(("sounding", "sounding/channels.npz", "focused")):
        warnings = irsctl("export", source, "-o", f"{number}.csv").err
        assert warnings.count("holds no gains") == warnings.count("from a simulated bench") == 1
    best = controller.named_pattern(lab, controller.load_summary("focused").sounding[0].best_pattern)
    assert true_gain_db(lab, "bob", best) > true_gain_db(lab, "bob", PATTERNS).max()


def test_a_script_goes_to_plain_links_and_is_asked_to_carry_the_antenna(tmp_path):
    links = {"bob": {"meter": "phone"}, "eve": {"meter": "spy"}, "desk": {"meter": "spy"}}
    lab = controller.Lab(tables(links))
    with controller.simulate(lab) as twins:
        by_hand, asked = twins.lab.changed(links={"eve": links["eve"], "desk": links["desk"]}), []

        def move(link):
            asked.append(link)
            twins.scene.place(link)

        with controller.open_bench(by_hand, move=move) as bench:
            for name in links:
                bench.go_to(name)
                np.testing.assert_allclose(bench.read(PATTERNS).gain_db, true_gain_db(lab, name, PATTERNS), atol=0.3)
        assert asked == ["eve", "desk"]

        twins.scene.place("eve")
        controller.sound(by_hand, tmp_path, links="eve", report=False)
        (warning,) = controller.sound(by_hand, tmp_path, links="desk", resume=True, report=False).warnings
        assert warning.startswith("desk responds to patterns just as eve does")


def test_two_fixed_receivers_under_the_networks_names_are_sounded_and_exported(irsctl):
    links = {"wet/1": {"meter": "phone"}, "wet/2": {"meter": "spy"}}
    lab = controller.Lab(small_tables(instruments=TWO_METERS, links=links))
    with controller.simulate(lab) as twins:  # as real devices, so that a prompt would be heard
        fixed = twins.lab.changed(links={"wit/1": None, "wit/2": None} | links)
        controller.save_lab(fixed, "lab.toml")
        twins.scene.place("wet/1")
        result = irsctl("sound", "lab.toml", "--link", "wet", "-o", "sounding")
        assert result.code == 0 and "[links.bob]" in result.out and "press Enter" not in result.out + result.err
        assert "[links.bob]" in irsctl("sound", "lab.toml", "--resume", "-o", "sounding").err
    assert "yet to measure wit/1, wit/2" in irsctl("export", "sounding", "-o", "links.mat").err
    exported = scipy.io.loadmat("links.mat", simplify_cells=True)
    assert list(exported["links"]) == ["wet/1", "wet/2"]
    np.testing.assert_allclose(np.abs(exported["cascade"]), np.abs(lab.draw_channels().wet_cascade), rtol=0.1)
    assert irsctl("export", "sounding", "-o", "links.csv").code == 0
    terms = [(row["link"], row["term"]) for row in csv.DictReader(Path("links.csv").read_text().splitlines())]
    assert terms.count(("wet/2", "cascade")) == 12


def test_a_gated_source_is_silent_on_a_plain_link_until_the_board_raises_its_line():
    lab = controller.Lab(tables({"bob": {"meter": "phone"}}, board=BRIDGE | {"rf_line": True}))
    assert controller.measure(lab, link="bob", source="generator", dry_run=True).power_dbm < -110
    with controller.open_bench(lab, dry_run=True) as bench:
        bench.go_to("bob")
        np.testing.assert_allclose(bench.read(PATTERNS).gain_db, true_gain_db(lab, "bob", PATTERNS), atol=0.3)


def test_a_fit_from_few_readings_uses_the_links_own_transmitter_at_the_bench_and_at_the_desk(irsctl):
    links = {"bob": {"meter": "phone", "transmitter_m": [0.15, -0.3, 0.1], "receiver_m": [-1, -3, 0]}}
    more = {"geometry": {"rician_db": 40}, "simulation": {"near_field": True}, "bench": {"sounding_budget": 48}}
    lab_file(links, surface={"rows": 8, "columns": 8}, **more)
    assert irsctl("focus", "lab.toml", "--dry-run", "-o", "focused").code == 0
    (link,) = controller.load_summary("focused").sounding
    assert link.model == "line-of-sight" and link.held_out_rms_db < 0.5
    assert irsctl("fit", "focused", "-o", "again.npz").code == 0
    np.testing.assert_allclose(np.load("again.npz")["cascade"], np.load("focused/links/bob.npz")["cascade"], rtol=1e-6)


def test_a_plain_link_may_end_at_a_rectifier(irsctl):
    Path("curve.csv").write_text("level_dbm,efficiency\n-60,5\n10,60\n")
    dmm = {"kind": "dc-meter", "load_ohm": 1e5, "settle_s": 0, "nplc": 0.02}
    instruments = {"generator": GENERATOR | {"max_level_dbm": 30}, "dmm": dmm}
    lab = lab_file({"tag": {"level_dbm": 30}}, instruments=instruments, network={"harvester": "curve.csv"})
    assert irsctl("sound", "lab.toml", "--strict", "--dry-run", "-o", "sounding").code == 0
    assert_predicts(controller.load_channels("sounding").whole_link("tag"), lab, "tag")

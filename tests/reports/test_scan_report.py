import csv
import tracemalloc

import numpy as np
import pytest

import controller
from controller.reports.scan import text
from controller.reports.scan.beam import measure_beam
from controller.reports.scan.digest import MAX_RANKED, digest_scan
from tests.support.labs import small_lab

AXES = ["azimuth_deg"]
HEADER = "name,pattern,link,frequency_hz,level_dbm,azimuth_deg,power_dbm,gain_db\n"


def line_array_db(angle_deg, aim_deg=0.0, elements=16):
    """Half a wavelength apart."""
    step = np.pi * (np.sin(np.radians(angle_deg)) - np.sin(np.radians(aim_deg)))
    return 20 * np.log10(np.abs(np.exp(1j * np.outer(step, np.arange(elements))).sum(axis=1)) + 1e-9)


def results(path, rows):
    lines = (f"{name},{pattern},wet/1,{hz},-10,{deg},0,{db}\n" for name, pattern, hz, deg, db in rows)
    path.write_text(HEADER + "".join(lines))
    return path


@pytest.mark.parametrize("aim_deg", [0, 30])
def test_a_uniform_array_has_its_textbook_width_and_side_lobe(aim_deg):
    angle_deg = np.arange(-60, 60.1, 0.5)
    beam = measure_beam(angle_deg, line_array_db(angle_deg, aim_deg))
    assert (beam.peak_deg, beam.doubts) == (aim_deg, ())
    assert beam.width_deg == pytest.approx(np.degrees(0.886 / 8 / np.cos(np.radians(aim_deg))), rel=0.01)
    assert beam.side_lobe_db == pytest.approx(-13.15, abs=0.1)


def test_a_beam_across_north_is_whole_and_one_at_an_end_is_doubted():
    angle_deg = np.arange(0, 361, 2.0)
    off_deg = (angle_deg + 180) % 360 - 180
    assert measure_beam(angle_deg, -3.0103 * (off_deg / 20) ** 2).width_deg == pytest.approx(40, abs=0.1)
    beam = measure_beam(angle_deg[:20], -3.0103 * (off_deg[:20] / 20) ** 2)
    assert beam.width_deg is beam.side_lobe_db is None and beam.doubts == ("the peak is at an end of the scan",)


def test_the_ranking_and_the_map_are_those_of_brute_force(tmp_path):
    gain_db = np.random.default_rng(1).normal(size=(3, 4, 3 * MAX_RANKED)).round(6)
    gain_db[1, 2, 0] = 9
    rows = [
        (f"p{k}" if k else "all-zero", hex(k), (5e9, 6e9, 7e9)[f], 10 * a, gain_db[f, a, k])
        for f, a, k in np.ndindex(gain_db.shape)
    ]
    (link,) = digest_scan(results(tmp_path / "results.csv", rows), AXES, carrier_hz=5.9e9)
    order = np.argsort(-gain_db[1].max(axis=0))[:MAX_RANKED]
    assert [int(ranked.best.pattern, 16) for ranked in link.ranking] == order.tolist()
    at = gain_db[1, :, order[1]].argmax()
    assert link.leader.over_all_zero_db == pytest.approx(gain_db[1, at, order[1]] - gain_db[1, at, 0])
    assert np.array_equal(link.maps[0].score_db, gain_db[:, :, order[1]])
    assert f"all-zero, with a gain of 9.00 dB at 6 GHz, azimuth 20°. Next is p{order[1]}," in text.best_line(link)


def test_memory_does_not_grow_with_the_rows(tmp_path):
    peaks = []
    for count in (3000, 12_000):
        path = results(tmp_path / "results.csv", ((f"p{k}", hex(k), 5e9, 0, np.sin(k)) for k in range(count)))
        tracemalloc.start()
        digest_scan(path, AXES, 5e9)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_scan_has_the_plots_of_its_axes_and_its_results_come_back_from_the_journal(tmp_path):
    table = {"driver": "rotctld", "resource": "127.0.0.1:1", "settle_s": 0}
    lab = small_lab(geometry={"direct_loss_db": 60, "rician_db": 40}, positioners={"table": table})
    axes = {"position": {"azimuth_deg": "0:40:10"}, "frequency_hz": "5.4e9,5.53e9"}
    controller.scan(lab, None, tmp_path, steer_deg="20", dry_run=True, report=False, **axes)
    with (tmp_path / "results.csv").open() as file:
        (row,) = [
            row
            for row in csv.DictReader(file)
            if row["steer_deg"] == row["azimuth_deg"] and "553" in row["frequency_hz"]
        ]
    (tmp_path / "results.csv").unlink()

    page = controller.write_report(tmp_path, plots=False, plot_format="SVG").read_text(encoding="utf-8")
    assert f"steer 20, with a gain of {float(row['gain_db']):.2f} dB at 5.53 GHz, azimuth 20°" in page
    assert all(each in page for each in ("5.4 GHz to 5.53 GHz", "0° to 40°", "side lobe"))
    names = ["gain-azimuth", "gain-frequency", "map-azimuth-frequency", "ranking"]
    assert sorted(path.name for path in (tmp_path / "plots").iterdir()) == [f"wet-1-{name}.svg" for name in names]


@pytest.mark.parametrize(
    ("line", "cause"), [("a,0x1,wet/1,5e9,-10,0,0,loud", "'loud', which is no number"), ("a,0x1", "2 cells")]
)
def test_a_spoilt_row_is_named_with_its_remedy(tmp_path, line, cause):
    (tmp_path / "results.csv").write_text(f"{HEADER}{line}\n")
    with pytest.raises(controller.InputError, match=f"results.csv, line 2.*{cause}.*delete the file"):
        digest_scan(tmp_path / "results.csv", AXES, 5e9)

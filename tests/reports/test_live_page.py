import http.client
import os
import pickle
import signal
import socket
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest

import controller
from controller.reports.live import live_page
from controller.reports.live.history import Envelope, History
from controller.reports.live.state import JobState
from controller.runs.records import Progressed, Warned
from tests.support.board_bench import eventually
from tests.support.browser import PHONE_PX, page_text, scrolls_sideways, set_screen
from tests.support.labs import small_lab
from tests.support.needs import posix

PATIENT_S = 120


def wait_for(browser, text):
    eventually(lambda: text in page_text(browser), PATIENT_S)


def status(page, method="GET", path="/", **headers):
    connection = http.client.HTTPConnection(urlsplit(page.url).netloc, timeout=120)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as answer:
        answer.read()
        return answer.status


def server_process():
    (server,) = [child for child in psutil.Process().children() if "controller.reports.live.server" in child.cmdline()]
    return server


def scan(folder, *listeners):
    return controller.scan(
        small_lab(), "random:5", folder, links="all", dry_run=True, report=False, listeners=listeners
    )


def test_a_browser_follows_a_job_to_its_end_without_being_reloaded(browser, tmp_path):
    seen = []

    def look_half_way(record):
        if isinstance(record, Progressed) and record.done == 12:
            page(Warned("<b>loose</b> cable"))
            wait_for(browser, "<b>loose</b> cable")
            images = browser.execute_script("return [...document.images].map(each => [each.alt, each.naturalWidth])")
            share = browser.execute_script("return document.querySelector('progress').value")
            seen.extend([page_text(browser), images, share, scrolls_sideways(browser)])

    set_screen(browser, PHONE_PX)
    with live_page() as page:
        browser.get(page.url)
        wait_for(browser, "Opening the devices")
        scan(tmp_path, page, look_half_way)
        wait_for(browser, "Ended.")
    wait_for(browser, "no longer answers")
    assert "Ended." in page_text(browser)
    browser.get("about:blank")

    text, images, share, is_too_wide = seen
    last = (tmp_path / "results.csv").read_text().splitlines()[12].split(",")
    assert all(each in text for each in ("Simulated.", "scanning: 12 of 24", f"wet/2: gain {float(last[6]):.2f} dB"))
    assert [alt for alt, width in images if width] == [
        "Each link's gain against time",
        f"The phase of every element under {last[1]}",
    ]
    assert share == 0.5 and not is_too_wide


def test_it_is_read_only_and_on_loopback_and_a_frozen_or_dead_server_stops_nothing(tmp_path, caplog):
    posix("SIGSTOP")
    with live_page() as page:
        server, port = server_process(), urlsplit(page.url).port
        assert [each.laddr for each in server.net_connections()] == [("127.0.0.1", port)]
        assert status(page) == status(page, Host="localhost:8000") == 200
        assert [status(page, method) for method in ("POST", "PUT", "DELETE")] == [501] * 3
        assert (status(page, path="/summary.json"), status(page, Host="elsewhere.example")) == (404, 403)

        os.kill(server.pid, signal.SIGSTOP)
        page(Warned("more than a pipe holds " * 50_000))
        assert scan(tmp_path / "frozen", page).status == "complete"
        server.kill()
        eventually(lambda: "the live page has stopped" in caplog.text, PATIENT_S)
        assert scan(tmp_path / "dead", page).status == "complete"
    assert not server.is_running()


def test_a_port_that_is_taken_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(controller.InputError, match=f"cannot be served on port {port}: "), live_page(port):
            pass


def test_a_week_of_readings_keeps_its_size_and_its_extremes():
    history, sizes = History(), []
    for step in range(60_000):
        history.add(10.0 * step, f"wet/{step // 1000}", -40.0, None)
        if step % 20_000 == 19_999:
            sizes.append(len(pickle.dumps(history)))
    assert max(sizes) < 1.2 * sizes[0] and "wet/59" in history.gains_db and not history.dc_powers_uw

    trace, values = Envelope(), np.random.default_rng(0).normal(size=20_000)
    for step, value in enumerate(values):
        trace.add(30.0 * step, value)
    time_s, low, high = trace.arrays()
    assert 200 <= len(time_s) <= 400 and (low.min(), high.max()) == (values.min(), values.max())
    assert time_s[high.argmax()] == pytest.approx(30 * values.argmax(), abs=np.diff(time_s).max() / 2)


def test_the_time_left_ignores_what_was_done_before_a_resume():
    state = JobState()
    state.take(Progressed(900, 1000, "scanning"), 1.0)
    assert state.left_s is None
    state.take(Progressed(910, 1000, "scanning"), 6.0)
    assert state.left_s == 45

"""A job's warnings reach its summary and its listeners however the caller has set up logging."""

import logging
import subprocess
import sys
import threading

import pytest

import controller
from controller.runs.records import Warned, warnings_to
from drivers.warning_log import WarningLog

PLAY = """
import logging, logging.config, sys
import controller
{setup}
lab = controller.Lab({{"surface": {{"rows": 2, "columns": 2}}, "network": {{"block_s": 0.05, "element_circuit_w": 0}}}})
controller.play(lab, controller.plan(lab), sys.argv[1], blocks=1, level_dbm=-20, dry_run=True, report=False)
"""


@pytest.mark.parametrize(
    ("setup", "times_printed"),
    [
        ("", 1),
        ("logging.basicConfig(level=logging.ERROR)", 0),
        ("logging.getLogger('controller').setLevel(logging.ERROR)", 0),
        ("logging.disable(logging.CRITICAL)", 0),
        ("controller.play; logging.config.dictConfig({'version': 1})", 0),
    ],
)
def test_the_summary_keeps_a_warning_that_logging_hides(tmp_path, setup, times_printed):
    script = PLAY.format(setup=setup)
    printed = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True, check=True)
    assert "the station sends -20 dBm" in "".join(controller.load_summary(tmp_path).warnings)
    assert printed.stderr.count("the station sends -20 dBm") == times_printed


def test_a_warning_is_logged_with_its_own_line_and_heard_only_in_its_thread_and_block(caplog):
    log, heard = WarningLog("drivers.errors"), []
    with warnings_to(heard.append):
        log.warning("%d %%", 5, links=["wet/1"])
        other = threading.Thread(target=log.warning, args=["another job's"])
        other.start()
        other.join()
        logging.getLogger("another.package").warning("not ours")
    log.warning("afterwards")
    assert heard == [Warned("5 %", ("wet/1",))]
    assert caplog.messages == ["5 %", "another job's", "not ours", "afterwards"]
    assert caplog.records[0].pathname == __file__

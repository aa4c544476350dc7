import os

import pytest

from tests.support.faults.strikes import FAULTS
from tests.support.faults.trial import draw_trial, run_trial

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the campaign sends POSIX signals")


@pytest.mark.parametrize(("seed", "fault"), list(enumerate(FAULTS)))
def test_no_fault_breaks_a_promise(tmp_path, seed, fault):
    trial = run_trial(draw_trial(seed, fault=fault), tmp_path)
    assert not trial.violations, trial

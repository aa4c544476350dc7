import os

import pytest

from tests.support.fault_campaign import FAULTS, run_trial

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the campaign sends POSIX signals")


@pytest.mark.parametrize(("seed", "fault"), list(enumerate(FAULTS)))
def test_no_fault_breaks_a_promise(tmp_path, seed, fault):
    trial = run_trial(seed, tmp_path, fault)
    assert not trial.violations, trial

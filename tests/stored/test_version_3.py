"""What users stored with version 3 of each format opens, whole, in every later release. Never edit the samples."""

import controller
from tests.support.needs import DATA


def test_the_measured_patterns_of_a_channel_file():
    measured = controller.load_channels(DATA / "version_3" / "measured_patterns.npz").measured
    found = {
        link: (each.gain, each.overrules_model, len(each.codes), len(each.states)) for link, each in measured.items()
    }
    assert found == {"wet/1": (3e-5, False, 4, 4), "wit/3": (2e-6, True, 4, 4)}

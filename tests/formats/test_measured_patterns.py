"""Channel files keep each link's best measured pattern."""

import numpy as np
import pytest

import controller
from controller.model.channels import Channels
from controller.model.link_id import link_names
from controller.model.measured import MeasuredPattern
from controller.model.surface import ideal_states


def channels_with_patterns(sensors, elements):
    rng = np.random.default_rng(0)
    links = {name: (1e-3j, 1e-4 * rng.normal(size=elements) + 0j) for name in link_names(sensors)}
    measured = {
        name: MeasuredPattern(rng.integers(4, size=elements, dtype=np.uint8), gain, overrules, ideal_states(2))
        for name, gain, overrules in [(f"wit/{sensors}", 2e-6, True), ("wet/1", 3e-5, False)][:sensors]
    }
    return Channels.from_links(links, 0.01, measured=measured)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(("sensors", "elements"), [(1, 5), (3, 2), (2, 1)])
def test_measured_patterns_come_back_from_a_file(tmp_path, suffix, sensors, elements):
    channels, path = channels_with_patterns(sensors, elements), tmp_path / f"channels{suffix}"
    controller.save_channels(channels, path)
    loaded = controller.load_channels(path).measured
    assert set(loaded) == set(channels.measured)
    for link, saved in channels.measured.items():
        assert (loaded[link].gain, loaded[link].overrules_model) == (saved.gain, saved.overrules_model)
        assert loaded[link].codes.dtype == np.uint8 and loaded[link].codes.tolist() == saved.codes.tolist()
        assert loaded[link].states.tolist() == saved.states.tolist()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("measured_gain", None, "measured_gain missing"),
        ("measured_gain", [1e-6, -1e-6], "measured_gain is a power gain"),
        ("measured_link", [0, 6], "measured_link must hold whole numbers from 0 to 5"),
        ("measured_link", [1, 1], "names a link twice"),
        ("measured_codes", [[0, 4], [0, 1]], "measured_codes must hold whole numbers from 0 to 3"),
        ("measured_codes", [[0, 1, 1], [0, 1, 1]], "must be 2 patterns × 2 elements"),
    ],
)
def test_damaged_measured_patterns_are_refused(tmp_path, name, value, message):
    controller.save_channels(channels_with_patterns(3, 2), tmp_path / "good.npz")
    arrays = dict(np.load(tmp_path / "good.npz")) | {name: value}
    assert arrays["version"] == 3
    np.savez(tmp_path / "bad.npz", **{key: array for key, array in arrays.items() if array is not None})
    with pytest.raises(controller.InputError, match=message):
        controller.load_channels(tmp_path / "bad.npz")

"""Channel files as NumPy and MATLAB save them."""

import io
import re
import tracemalloc
import zipfile
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from controller.formats.channels import save_channels
from controller.formats.fitted import save_link
from controller.model.channels import Origin
from controller.model.errors import InputError
from controller.runs.channels import load_channels


def cascaded(sensors=2, elements=5):
    rng = np.random.default_rng(0)
    shapes = {"wet_direct": sensors, "wit_direct": sensors}
    shapes |= dict.fromkeys(("wet_cascade", "wit_cascade"), (sensors, elements))
    arrays = {name: rng.normal(size=shape) + 1j * rng.normal(size=shape) for name, shape in shapes.items()}
    return arrays | {"surface_gain": np.array(0.25)}


def v73_file(path):
    """MATLAB's layout: a 512-byte block of text, then HDF5."""
    with h5py.File(path, "w", userblock_size=512):
        pass
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return h5py.File(path, "r+")


def save_v73(path, arrays):
    with v73_file(path) as file:
        for name, array in arrays.items():
            stored = np.atleast_2d(array).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored, compression="gzip").attrs["MATLAB_class"] = np.bytes_("double")


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


WRITERS = {
    "npz": save_npz,
    "v4": lambda path, arrays: savemat(path, arrays, format="4"),
    "v6": savemat,
    "v7": lambda path, arrays: savemat(path, arrays, do_compression=True, oned_as="column"),
    "v7.3": save_v73,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    def save(arrays):
        path = tmp_path / ("channels.npz" if request.param == "npz" else "channels.mat")
        WRITERS[request.param](path, arrays)
        return path

    return save


def assert_holds(channels, arrays):
    for name, array in arrays.items():
        assert np.shape(getattr(channels, name)) == np.shape(array)
        assert getattr(channels, name) == pytest.approx(array)


@pytest.mark.parametrize("size", [(2, 5), (5, 2), (1, 5), (3, 1), (1, 1)])
@pytest.mark.parametrize("turned", [False, True])
def test_arrays_load_either_way_round(saved, size, turned):
    arrays = cascaded(*size)
    stored = {name: np.atleast_2d(array).T if turned else array for name, array in arrays.items()}
    assert_holds(load_channels(saved(stored | {"unrelated": np.eye(3)})), arrays)


def test_a_square_matrix_has_a_row_for_each_sensor(saved):
    assert_holds(load_channels(saved(cascaded(3, 3))), cascaded(3, 3))


def test_the_papers_six_arrays_are_cascaded(saved):
    six = {"g_d": [1j], "g0": [3, 4j], "g_r": [[1], [1j]], "h_d": [2.0], "h": [[2, -1.0]], "h_r": [1j, 5]}
    expected = {"wet_direct": [1j], "wet_cascade": [[3, -4]], "wit_direct": [2], "wit_cascade": [[2j, -5]]}
    channels = load_channels(saved({name: np.array(array) for name, array in six.items()}))
    assert_holds(channels, {name: np.array(array) for name, array in expected.items()} | {"surface_gain": 25})


def test_single_precision_and_sparse_arrays_load(tmp_path):
    arrays = cascaded()
    stored = {"wet_cascade": csc_array(arrays["wet_cascade"]), "wit_direct": arrays["wit_direct"].astype(np.complex64)}
    savemat(tmp_path / "c.mat", arrays | stored)
    assert_holds(load_channels(tmp_path / "c.mat"), arrays)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wit_cascade": np.ones((2, 4))}, "wit_cascade has shape 2 × 4, but it must be 2 sensors × 5 elements"),
        ({"wet_direct": np.ones((2, 2))}, "wet_direct has shape 2 × 2, but it must be a vector"),
        ({"wit_direct": np.ones(3)}, "but it must be a vector of 2"),
        ({"wet_cascade": np.array([[1.0] * 5, [1, 1, 1, np.nan, 1]])}, "wet_cascade[1, 3] (counting from 0) is NaN"),
        ({"surface_gain": np.array(-30.0)}, "surface_gain is a power gain, so it must be real and not negative"),
        ({"version": np.array(99.0)}, "version 99 is newer than this irsctl reads"),
        (cascaded(257, 1), "257 sensors and 1 elements; the limits are 256 and 65,536"),
        (cascaded(1, 65_537), "65,537 elements; the limits are"),
    ],
)
def test_a_wrong_array_is_named(saved, change, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_channels(saved(cascaded() | change))


def test_a_missing_array_is_named_beside_those_present(saved):
    arrays = cascaded()
    arrays["WitDirect"] = arrays.pop("wit_direct")
    with pytest.raises(InputError, match=r"wit_direct missing\..*This one has .*WitDirect"):
        load_channels(saved(arrays))


def test_a_file_cut_short_anywhere_is_refused(saved):
    path = saved(cascaded())
    whole = path.read_bytes()
    for length in range(0, len(whole) - 8, len(whole) // 40):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=re.escape(str(path))):
            load_channels(path)


@pytest.mark.parametrize("value", ["text", {"field": 1.0}, np.array([np.ones(2), np.ones(3)], object)])
def test_matlab_text_structs_and_cells_are_refused(tmp_path, value):
    savemat(tmp_path / "c.mat", cascaded() | {"wet_direct": value})
    with pytest.raises(InputError, match="wet_direct is not a plain array of numbers"):
        load_channels(tmp_path / "c.mat")


@pytest.mark.parametrize("value", ["v2", {"a": 1.0}, np.array(["x", "y"], object), np.arange(3.0), 7.0, 1.3])
def test_a_workspace_may_use_the_names_of_our_metadata(tmp_path, value):
    own = dict.fromkeys(("version", "columns"), value)
    if isinstance(value, str | dict) or np.asarray(value).dtype == object:
        own |= dict.fromkeys(("carrier_hz", "harvest_gain", "field_variance", "simulated"), value)
    savemat(tmp_path / "c.mat", cascaded() | own)
    channels = load_channels(tmp_path / "c.mat")
    assert_holds(channels, cascaded())
    assert channels.origin == Origin()


def test_our_own_file_keeps_its_version_among_other_variables(tmp_path):
    flags = dict.fromkeys(("simulated", "uncalibrated", "untrusted"), False)
    savemat(tmp_path / "c.mat", cascaded() | flags | {"version": 4, "notes": "x"})
    with pytest.raises(InputError, match="version 4 is newer"):
        load_channels(tmp_path / "c.mat")


def test_octaves_text_format_gets_a_hint(tmp_path):
    (tmp_path / "c.mat").write_text("# Created by Octave 9.2.0\n# name: g0\n# type: scalar\n1\n")
    with pytest.raises(InputError, match="from Octave, use save -v7"):
        load_channels(tmp_path / "c.mat")


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    mark, path = tmp_path / "unpickled", tmp_path / "c.npz"
    pickled = np.array([LeavesAMark(mark)], object)
    np.savez(path, **cascaded() | {"wet_direct": pickled})
    with pytest.raises(InputError, match="wet_direct is not a plain array"):
        load_channels(path)
    np.savez(path, **cascaded(), settings=pickled)
    assert_holds(load_channels(path), cascaded())
    assert not mark.exists()
    with np.load(path, allow_pickle=True) as archive:
        archive["settings"]
    assert mark.exists()


def huge_npz(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (9000, 9000)})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("wet_cascade.npy", header.getvalue())


def huge_v7(path):
    savemat(path, {"wet_cascade": csc_array((9000, 9000))}, do_compression=True)


def huge_v73(path):
    with v73_file(path) as file:
        file.create_dataset("wet_cascade", (9000, 9000), float, compression="gzip")


@pytest.mark.parametrize("write", [huge_npz, huge_v7, huge_v73])
def test_a_small_file_that_would_expand_past_the_limit_is_not_expanded(tmp_path, write):
    write(tmp_path / "c.mat")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="expands to more than the limit of 1024 MiB"):
            load_channels(tmp_path / "c.mat")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_saved_files_are_plain_npz_and_replace_nothing_unasked(tmp_path):
    arrays = cascaded() | {"harvest_gain": np.array([0.1, 0.2])}
    np.savez(tmp_path / "in.npz", **arrays)
    origin = Origin(2.4e9, 3, uncalibrated=True)
    save_channels(replace(load_channels(tmp_path / "in.npz"), origin=origin), tmp_path / "channels.npz")
    assert_holds(load_channels(tmp_path), arrays)
    assert load_channels(tmp_path).origin == origin
    with pytest.raises(InputError, match="already exists"):
        save_link(1j, np.array([2, 3j]), tmp_path / "channels.npz")
    save_link(1j, np.array([2, 3j]), tmp_path / "channels.npz", overwrite=True)
    with np.load(tmp_path / "channels.npz") as link:
        assert (link["direct"], link["cascade"].tolist()) == (1j, [2, 3j])

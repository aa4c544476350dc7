"""`make_instrument_safe`: the output goes off, whatever the instrument calls itself and whatever else is wrong."""

import socket

import pytest

from controller.cli import main
from drivers.errors import DeviceError, SettingsError
from drivers.instruments.registry import make_instrument_safe
from drivers.instruments.settings import InstrumentSettings
from tests.support.instrument_bench import expect_silence

IDENTITIES = [b"Acme,SG-1,1,2", b"Rohde&Schwarz,FSV-7,1,2", b"SMB100A", b"1", b"\xfe\xff", b""]


@pytest.fixture
def radiating_source(bench, monkeypatch):
    """Starts a twin with its output on, which then answers `*IDN?` with `identity`; if that is empty, not at all."""

    def start(family, identity=None, **keys):
        replies = {}
        heard = bench.serve_altered("source", family, lambda line, reply: replies.get(line, reply), timeout_s=5, **keys)
        bench.front_panel("source", "OUTP ON")
        assert bench.scene.radiating()
        if identity is not None:
            replies["*IDN?"] = identity
        if identity == b"":
            expect_silence(monkeypatch, "*IDN?")
        return heard

    return start


@pytest.mark.parametrize("identity", IDENTITIES)
def test_a_stated_dialect_goes_off_whatever_its_identity(bench, radiating_source, identity):
    radiating_source("rs-smb", identity, dialect="rs-smb")
    assert make_instrument_safe("source", bench.settings["source"]) == "generator"
    assert not bench.scene.radiating()


@pytest.mark.parametrize("identity", [b"Acme,SG-1,1,2", b""])
@pytest.mark.parametrize(("family", "kind"), [("siglent-ssg", "generator"), ("keysight-ena", "vna")])
def test_a_source_of_no_known_dialect_gets_the_standard_command(
    bench, radiating_source, caplog, family, kind, identity
):
    radiating_source(family, identity, kind=kind)
    assert make_instrument_safe("source", bench.settings["source"]) == kind
    assert not bench.scene.radiating() and "standard OUTP OFF" in caplog.text


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "analyser"},
        {"kind": "analyser", "dialect": "rs-smb"},
        {"kind": "generator", "dialect": "rs-fs"},
        {"dialect": "rs-smd"},
        {"dialect": "rs-smb", "dialect_file": "moved.toml"},
        {"dialect": "ours", "dialect_file": "moved.toml"},
        {"baud": 9600, "gain_db": 3},
    ],
)
def test_a_mistake_in_the_table_does_not_keep_the_output_on(bench, radiating_source, keys):
    radiating_source("rs-smb", **keys)
    assert make_instrument_safe("source", bench.settings["source"]) == "generator"
    assert not bench.scene.radiating()


def test_a_source_whose_address_is_an_analysers_is_not_said_to_be_off(bench):
    bench.serve_altered("source", "rs-fs", kind="generator")
    with pytest.raises(SettingsError, match=r"FSV-7.*Nothing was switched off"):
        make_instrument_safe("source", bench.settings["source"])


def test_an_instrument_of_which_nothing_is_known_is_sent_nothing(bench, radiating_source):
    heard = radiating_source("rs-smb", b"Acme,PSU-1,1,2")
    with pytest.raises(SettingsError, match="no dialect is known"):
        make_instrument_safe("source", bench.settings["source"])
    assert set(heard) == {"OUTP ON", "*IDN?"}


@pytest.mark.parametrize(("reply", "message"), [(b"1\n", "did not switch its output OFF"), (None, "did not answer")])
def test_an_output_that_is_not_seen_to_be_off_is_an_error(bench, monkeypatch, reply, message):
    replies = {"*IDN?": b"Acme,SG-1,1,2\n", "OUTP:STAT?": reply}
    bench.serve("source", replies.get, dialect="rs-smb")
    if reply is None:
        expect_silence(monkeypatch, "OUTP:STAT?")
    with pytest.raises(DeviceError, match=message):
        make_instrument_safe("source", bench.settings["source"])


@pytest.mark.parametrize(
    "keys",
    [
        'dialect = "rs-smb"\nbaud = "fast"',
        'dialect = "rs-smb"\nbaud = 9600',
        'dialect = "rs-smb"\nkind = "genrator"',
        'dialect = "rs-smb"\nkind = "analyser"',
        'dialect = "rs-fs"\nkind = "generator"',
        'timeout_s = -1\ndialect_file = "moved.toml"',
    ],
)
def test_the_command_switches_off_though_the_lab_file_does_not_load(bench, radiating_source, tmp_path, capsys, keys):
    radiating_source("rs-smb")
    lab = tmp_path / "lab.toml"
    lab.write_text(f'[instruments.source]\nresource = "{bench.settings["source"].resource}"\n{keys}')
    assert main(["safe", str(lab)]) == 2
    assert "source: output off" in capsys.readouterr().out and not bench.scene.radiating()


def test_a_source_that_cannot_be_reached_is_not_said_to_have_got_a_command(caplog):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        resource = f"TCPIP::127.0.0.1::{unheard.getsockname()[1]}::SOCKET"
        with pytest.raises(DeviceError) as failure:
            make_instrument_safe("source", InstrumentSettings(kind="generator", resource=resource))
    assert "OUTP OFF" not in caplog.text + str(failure.value)

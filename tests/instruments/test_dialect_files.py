"""Choosing a dialect, and a lab's own."""

import pytest

from drivers.errors import SettingsError
from drivers.instruments.registry import check_instrument, open_instrument, stated_kind
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.catalogue import dialect_for
from tests.support.instrument_bench import CARRIER_HZ

OWN_SENSOR = """
# Ångström's power meter
[acme]
kind = "power-sensor"
models = ["pm-1*"]
frequency = "CORR:FREQ"
unit = "UNIT?"
data = "MEAS?"
errors = ""
complete = ""
"""


@pytest.fixture
def with_file(tmp_path):
    def settings(text, encoding="utf-8", **keys):
        (tmp_path / "ours.toml").write_bytes(text.encode(encoding))
        return InstrumentSettings(dialect_file=tmp_path / "ours.toml", **keys)

    return settings


@pytest.mark.parametrize(
    ("identity", "dialect"),
    [
        ("Keysight Technologies,N9030B,US1,A.21", "keysight-x"),
        ("Agilent Technologies,N9000A,US1,A.13", "keysight-x"),
        ("Rohde&Schwarz,FSV-7,1307.9002K07/1,2.30 SP1", "rs-fs"),
        ("Rohde&Schwarz,FPL1003,1304.0004K03/1,1.50", "rs-fs"),
        ("Siglent,SSA3032X Plus,1,2", "siglent-ssa"),
        ("Rigol Technologies,DSA815-TG,1,2", "rigol-dsa815"),
        ("Rigol Technologies,DSA832E,1,2", "rigol-dsa"),
        ("Rigol Technologies,RSA3030N,1,2", "rigol-rsa"),
        ("rohde&schwarz,nrp18s,1,2", "rs-nrp"),
        ("ROHDE&SCHWARZ,NRP-Z81,1,2", "rs-nrp-z"),
        ("Rohde&Schwarz,SMB100A,1406.6000k03/1,3.1", "rs-smb"),
        ("Agilent Technologies, N5172B, MY1, B.01.96", "keysight-mxg"),
        ("Keysight Technologies,E5063A,1,2", "keysight-ena"),
        ("Rohde-Schwarz,ZNB20-2Port,1,2", "rs-znb"),
        *(
            (f"Rohde&Schwarz,{model},1,2", "rs-smb")
            for model in ("SMM100A", "SGS100A", "SGT100A", "SMF100A", "SMU200A")
        ),
        *((f"Agilent, {model}, 1, 2", "keysight-mxg") for model in ("N5166B", "E8257D", "E8267D", "E4438C")),
        *(
            (f"Rohde&Schwarz,{model},1,2", "rs-znb")
            for model in ("ZNL6-2Port", "ZNLE3", "ZVA24-4Port", "ZVB8", "ZVL-6")
        ),
        *((f"Keysight,{model},1,2", "keysight-pna") for model in ("P9371A", "P5004B")),
        *((f"Rohde&Schwarz,{model},1,2", "rs-fs") for model in ("FPS-7", "FSL-6")),
        *((f"Rohde&Schwarz,{model},1,2", "rs-nrp") for model in ("NRP8SN", "NRP6A", "NRP110T", "NRP18S-10")),
        *((f"Rigol Technologies,{model},1,2", "rigol-rsa") for model in ("RSA3015E-TG", "RSA3045", "RSA5032N")),
        ("Siglent Technologies,SSA5083A,1,2", "siglent-ssa"),
        ("Keysight Technologies,U2021XA,1,2", "keysight-u2000"),
        ("HEWLETT-PACKARD,34401A,0,11-5-2", "hp-34401a"),
        ("Keithley Instruments Inc., Model 2401, 1, 2", "keithley-2400"),
    ],
)
def test_the_model_picks_the_dialect(identity, dialect):
    assert dialect_for("it", InstrumentSettings(), identity).name == dialect


@pytest.mark.parametrize("model", ["NRP", "NRP2", "NRPM3", "RSA306B", "RSA503A", "RSA5106B", "RSA3408A", "MODEL 2425"])
def test_a_model_that_only_looks_like_a_known_one_gets_no_dialect(model):
    with pytest.raises(SettingsError, match="no dialect is known"):
        dialect_for("it", InstrumentSettings(), f"Maker,{model},1,2")


def test_an_unknown_model_is_told_its_choices():
    with pytest.raises(SettingsError, match=r"'Acme,PM-100,1,2'.*keysight-u2000, rs-nrp, rs-nrp-z, or .* dialect_file"):
        dialect_for("it", InstrumentSettings(kind="power-sensor"), "Acme,PM-100,1,2")


def test_an_instrument_of_another_kind_is_refused(bench):
    bench.start("it", "generator")
    with pytest.raises(SettingsError, match=r"kind is 'analyser'.*rs-smb"):
        bench.connect("it", kind="analyser")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_adds_an_instrument_with_no_code(bench, with_file, encoding):
    replies = {"*IDN?": b"Acme,PM-100,1,2\r\n", "CORR:FREQ?": b"915e6\r\n", "UNIT?": b"dBm\r\n", "MEAS?": b"-12.5\r\n"}
    bench.serve("it", replies.get, dialect_file=with_file(OWN_SENSOR.replace("\n", "\r\n"), encoding).dialect_file)
    meter = bench.connect("it")
    meter.configure_meter(CARRIER_HZ)
    assert meter.read().level_db == -12.5


def test_a_file_overrides_one_key_for_its_own_instrument(bench, with_file):
    own = with_file('[keysight-x]\nbandwidth = "SENS:BWID"').dialect_file
    heard = bench.serve_altered("it", "keysight-x", dialect_file=own)
    bench.connect("it").configure_meter(CARRIER_HZ)
    bench.connect("it", dialect_file=None).configure_meter(CARRIER_HZ)
    assert [line for line in heard if line.endswith(" 100000")] == ["SENS:BWID 100000", "BAND:RES 100000"]


def test_an_extended_dialect_has_its_own_models_and_its_familys_twin(bench, with_file, caplog):
    settings = with_file('[fsp]\nextends = "rs-fs"\nmodels = ["FSP*"]')
    assert dialect_for("it", settings, "R&S,FSP-7,1,2").attenuation == "INP:ATT"
    assert dialect_for("it", settings, "R&S,FSV-7,1,2").name == "rs-fs"
    assert stated_kind(settings.model_copy(update={"dialect": "fsp"})) == "analyser"
    assert "FSV" in bench.open("it", "analyser", dialect="fsp", dialect_file=settings.dialect_file).identity
    assert "does not try your dialect_file" in caplog.text


def test_an_optional_command_may_be_rejected(bench, caplog):
    bench.serve_altered("it", "keysight-x", setup=("-POW:GAIN ON",))
    bench.connect("it").configure_meter(CARRIER_HZ)
    assert "rejected POW:GAIN ON" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[a", "not valid TOML"),
        ("version = 2", "version 1, not 2"),
        ('kind = "vna"', r"'kind' must stand under a \[dialect-name\] heading"),
        ('[a]\nextends = "keysight"', r"\[a\]: extends 'keysight', which is not one of keysight-x"),
        ('[keysigt-x]\ndata = "TRAC?"', "a new dialect needs kind, or extends"),
        ('[a]\nkind = "generator"\nlevel = "POW"', "needs frequency, output"),
        ('[a]\nkind = "scope"', "kind: must be 'analyser'"),
        ('[rs-fs]\nkind = "vna"', "kind must stay 'analyser'"),
        ('[rs-fs]\nbandwith = "BAND"', "unknown key 'bandwith'; did you mean bandwidth"),
        ('[rs-fs]\nfamily = "rs-nrp"', "unknown key 'family'"),
        ('[rs-fs]\nsetup = "*CLS"', "setup: must be a valid list"),
        ('[rs-fs]\nsetup = ["*CLS\\nOUTP ON"]', "setup: .* one line"),
        ('[rs-smb]\nlevel = "OUTP ON;POW"', "level: .* one header"),
        ('[rs-fs]\nspan = "FREQ:SPAN?"', "span: .* one header"),
        ('[rs-fs]\ndata = "TRAC"', "data: .* one query"),
        ('[rs-fs]\nstatus = ""', "needs status"),
        ("[rs-fs]\nmax_points = 5", "max_points: must be greater than or equal to 101"),
    ],
)
def test_a_bad_file_gets_its_place_and_cause(with_file, text, message):
    with pytest.raises(SettingsError, match=rf"ours\.toml.*{message}"):
        check_instrument("it", with_file(text))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(SettingsError, match=r"none\.toml: cannot read"):
        check_instrument("it", InstrumentSettings(dialect_file=tmp_path / "none.toml"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dialect": "keysight"}, "no dialect 'keysight'. Known: keysight-x"),
        ({"resource": "127.0.0.1:5025"}, "not a VISA resource"),
        ({"gain_db": 3}, "gain_db does not apply"),
        ({"kind": "vna", "trigger": True}, "only a spectrum analyser"),
        ({"driver": "rtl_tcp", "kind": "sdr-source"}, "serves the kinds sdr-receiver"),
        ({"driver": "rtl_tcp", "sample_rate_hz": 5e5}, "takes a sample_rate_hz of"),
        ({"driver": "rtl_tcp", "resource": "127.0.0.1:http"}, "HOST:PORT"),
        ({"driver": "soapy", "setup": ("*RST",)}, "setup does not apply"),
        ({"driver": "soapy", "resource": "serial=1"}, "must name a SoapySDR driver"),
        ({"driver": "soapy", "resource": "driver=redpitaya"}, "must give addr="),
    ],
)
def test_a_bad_table_is_refused_before_anything_is_opened(keys, message):
    with pytest.raises(SettingsError, match=rf"\[instruments\.it\]: .*{message}"):
        check_instrument("it", InstrumentSettings(**keys))


def test_a_table_with_no_resource_opens_nothing():
    with pytest.raises(SettingsError, match="resource is missing"):
        open_instrument("it", InstrumentSettings())

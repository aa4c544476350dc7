import pytest

from tests.support.instrument_bench import InstrumentBench


@pytest.fixture(autouse=True)
def instant_boot(monkeypatch):
    """An emulated chip has no bootloader, so its boot notice comes at once and must not be taken for a stale one."""
    monkeypatch.setattr("firmware_bridge.link._STALE_NOTICE_S", 0)


@pytest.fixture
def bench():
    with InstrumentBench() as bench:
        yield bench


@pytest.fixture
def vna_bench():
    with InstrumentBench("vna", "vna") as bench:
        yield bench

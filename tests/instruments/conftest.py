import pytest

from tests.support.instrument_bench import InstrumentBench


@pytest.fixture
def bench():
    with InstrumentBench() as bench:
        yield bench


@pytest.fixture
def vna_bench():
    with InstrumentBench("vna", "vna") as bench:
        yield bench

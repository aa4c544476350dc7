import pytest

from tests.support.bridge_rig import DEVICES, EMULATED, Rig


@pytest.fixture(params=DEVICES)
def rig(request):
    """The Python model, and the real ELF of each chip in simavr."""
    with Rig(request.param) as rig:
        yield rig


@pytest.fixture(params=EMULATED)
def avr(request):
    with Rig(request.param) as rig:
        yield rig

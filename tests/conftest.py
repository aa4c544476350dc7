import pytest


@pytest.fixture(autouse=True)
def instant_boot(monkeypatch):
    """An emulated chip has no bootloader, so its boot notice comes at once and must not be taken for a stale one."""
    monkeypatch.setattr("firmware_bridge.link._STALE_NOTICE_S", 0)

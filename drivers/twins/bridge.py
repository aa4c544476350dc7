"""The twin of a bridge board: the device model, its wire time, and the chips on its pins."""

import time

from drivers.boards.settings import BoardSettings
from drivers.interfaces import SIMULATED_MARK, SurfaceLayout
from drivers.twins.circuits import WiredSurface
from drivers.twins.scene import Scene
from drivers.twins.serial_twin import SerialTwin
from firmware_bridge.chips import CHIPS
from firmware_bridge.model import DeviceModel
from firmware_bridge.protocol import BITS_PER_BYTE, DEFAULT_BAUD, VERSION

PROTOCOL_VERSION = VERSION
"""Of the firmware that new twins have. Set it to 1 to rehearse with a board that has not been flashed again."""


class BridgeTwin(SerialTwin):
    """A simulated bridge, with the chips on its pins."""

    def __init__(self, settings: BoardSettings, layout: SurfaceLayout, scene: Scene) -> None:
        self._chip = CHIPS[settings.chip]
        self._byte_s = BITS_PER_BYTE / (settings.baud or DEFAULT_BAUD)
        self._surface = WiredSurface(settings.wiring, layout, scene)
        name = f"{self._chip.name} {SIMULATED_MARK}"
        self._device = DeviceModel(self._chip, self._surface, name, scene.impairments.clock_error_ppm, PROTOCOL_VERSION)
        super().__init__()
        scene.follow(self._catch_up)

    @property
    def rf_enabled(self) -> bool:
        self._catch_up(time.perf_counter())
        return self._device.rf_enabled

    @property
    def block_marks_s(self) -> list[float]:
        """The times at which the block line was last pulsed."""
        with self._lock:
            self._device.advance(time.perf_counter())
            return list(self._surface.block_marks_s)

    def _catch_up(self, time_s: float) -> None:
        with self._lock:
            self._device.advance(time_s)

    def _hear(self, data: bytes, now_s: float) -> None:
        arrived_s = now_s + len(data) * self._byte_s
        time.sleep(arrived_s - now_s)
        checked_before = self._device.checksummed_bytes
        reply = self._device.receive(data, arrived_s)
        work_s = (self._device.checksummed_bytes - checked_before) * self._chip.checksum_s_per_byte
        self._say(arrived_s + work_s + len(reply) * self._byte_s, reply)

    def _power_cycle(self, now_s: float) -> None:
        self._say(now_s, self._device.reset(now_s))

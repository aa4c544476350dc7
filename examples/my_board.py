"""A board whose frames carry a checksum, which no template can describe: 0xAA, a byte a code, and their sum."""

from drivers import DeviceError
from drivers.boards import HostTimedBoard, Port

ACK = b"\x06"


class MyBoard(HostTimedBoard):
    def __init__(self, settings, layout):
        super().__init__(settings, layout)
        self.port = Port(settings, settings.baud or 115_200, settings.timeout_s)
        self.port.line.timeout = settings.timeout_s

    def send(self, codes):
        payload = codes.tobytes()
        self.port.line.reset_input_buffer()
        self.port.line.write(b"\xaa" + payload + bytes([sum(payload) % 256]))
        if (reply := self.port.line.read(1)) != ACK:
            if not reply:
                self.port.line.read(1)  # wait for a late ACK, or it would confirm the next pattern
            raise DeviceError(f"Board on {self.port.name} answered {reply!r}. Check its power.")

    def close(self):
        self.port.close()

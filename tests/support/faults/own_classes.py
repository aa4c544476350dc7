"""A lab's own board and positioner classes. With the option `blocks`, each waits for a reply for ever."""

from drivers import DeviceError
from drivers.boards import HostTimedBoard, Port
from examples import turntable


class Board(HostTimedBoard):
    def __init__(self, settings, layout):
        super().__init__(settings, layout)
        self.port = Port(settings, 115_200, settings.timeout_s)
        self.port.line.timeout = None if settings.options["blocks"] else settings.timeout_s

    def send(self, codes):
        self.port.line.reset_input_buffer()
        self.port.line.write(f"SET {''.join(map(str, codes))}\n".encode())
        if self.port.line.read(3) != b"OK\n":
            raise DeviceError("The board did not confirm.")

    def close(self):
        self.port.close()


class Turntable(turntable.Turntable):
    def __init__(self, settings):
        super().__init__(settings)
        if settings.options["blocks"]:
            self.line.timeout = None

"""A stepper turntable on a serial port. It counts steps, and answers `GO n`, `WHERE` and `STOP` with its count."""

import serial

from drivers.positioners import PositionerDriver

STEP_DEG = 0.1125


class Turntable(PositionerDriver):
    limits = {"azimuth_deg": (-180, 180)}  # noqa: RUF012

    def __init__(self, settings):
        super().__init__(settings)
        self.line = serial.serial_for_url(settings.resource, 115_200, timeout=settings.timeout_s)

    def move(self, position):
        self.ask(f"GO {round(position['azimuth_deg'] / STEP_DEG)}")

    def read(self):
        return {"azimuth_deg": self.ask("WHERE") * STEP_DEG}

    def stop(self):
        self.ask("STOP")

    def close(self):
        self.line.close()

    def ask(self, command):
        self.line.reset_input_buffer()
        self.line.write(f"{command}\n".encode())
        return int(self.line.readline())

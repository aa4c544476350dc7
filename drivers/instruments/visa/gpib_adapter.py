"""Instruments behind a Prologix-style GPIB adapter, which takes `++` commands on a socket or a serial port."""

import contextlib
import re
import threading
import time
from typing import ClassVar

from drivers.errors import DeviceError
from drivers.instruments.settings import InstrumentSettings
from drivers.instruments.visa.port import ReplyTimeout, VisaPort

_LAN_ADAPTER = re.compile(r"PRLGX-TCPIP\d*::(.+?)(?:::(\d+))?::INTFC", re.IGNORECASE)
_USB_ADAPTER = re.compile(r"PRLGX-ASRL\d*::(.+)::INTFC", re.IGNORECASE)
_ADDRESS_COMMAND = re.compile(r"\+\+addr +(\d+) *", re.IGNORECASE)
_DEFAULT_PORT = 1234
_DEFAULT_BAUD = 115_200
_TURN_S = 0.5
"""How long the adapter listens to one instrument, before the others on the bus get a turn."""
_TRANSIT_S = 0.2
_SET_UP = (
    "++savecfg 0",  # or each change of address would wear its memory
    "++mode 1",
    "++auto 0",
    "++eoi 1",
    "++eos 2",  # a line feed after each message
    "++eot_char 10",  # and after each reply, since some instruments end theirs with EOI alone
    "++eot_enable 1",
    f"++read_tmo_ms {round(_TURN_S * 1e3)}",
)


def is_behind_adapter(settings: InstrumentSettings) -> bool:
    return settings.gpib_address is not None or settings.resource.upper().startswith("PRLGX")


def adapter_stream(resource: str) -> str:
    """The socket or serial resource that reaches an adapter which is named in pyvisa-py's way; any other as it is."""
    if lan := _LAN_ADAPTER.fullmatch(resource):
        return f"TCPIP::{lan[1]}::{lan[2] or _DEFAULT_PORT}::SOCKET"
    if usb := _USB_ADAPTER.fullmatch(resource):
        return f"ASRL{usb[1]}::INSTR"
    return resource


def _address_of(settings: InstrumentSettings) -> int | None:
    """`gpib_address`, or else the one in a `++addr` among the lab's own commands."""
    if settings.gpib_address is not None:
        return settings.gpib_address
    return next((int(found[1]) for found in map(_ADDRESS_COMMAND.fullmatch, settings.setup) if found), None)


class _Adapter:
    """The one connection that an adapter takes. All instruments on its bus share it, each holding `turn` meanwhile."""

    _known: ClassVar[dict[str, "_Adapter"]] = {}

    def __init__(self) -> None:
        self.turn = threading.RLock()
        self.users = 0
        self._port: VisaPort | None = None
        self._address: int | None = None

    @classmethod
    def at(cls, resource: str) -> "_Adapter":
        return cls._known.setdefault(adapter_stream(resource), cls())

    def port_to(self, name: str, settings: InstrumentSettings) -> VisaPort:
        """The connection, opened if need be, with this instrument addressed."""
        if self._port is None:
            stream = adapter_stream(settings.resource)
            baud = settings.baud or (_DEFAULT_BAUD if stream.upper().startswith("ASRL") else None)
            changes = {"resource": stream, "baud": baud, "write_termination": "\n", "read_termination": "\n"}
            port = VisaPort(name, settings.model_copy(update=changes))
            port.write(*_SET_UP)
            self._port, self._address = port, None
        self._port.place = _place(name, settings)
        if (address := _address_of(settings)) not in (None, self._address):
            self._port.write(f"++addr {address}")
            self._address = address
        return self._port

    def disconnect(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()


class GpibPort:
    """One address on an adapter's bus, with the methods of a `VisaPort`."""

    pause_s = 0.0
    is_socket = is_serial = False

    def __init__(self, name: str, settings: InstrumentSettings) -> None:
        self.place = _place(name, settings)
        self._name, self._settings = name, settings
        self._adapter = _Adapter.at(settings.resource)
        with self._adapter.turn:
            self._send("++clr")
            self._adapter.users += 1
            self._is_open = True

    def write(self, *messages: str) -> None:
        for message in messages:
            is_for_adapter = message.startswith("++")
            if not _ADDRESS_COMMAND.fullmatch(message):
                self._send(message if is_for_adapter else message.replace("+", "\x1b+"))
            if "?" not in message:
                time.sleep(self.pause_s)

    def read(self, asked: str, timeout_s: float) -> str:
        """Read the next line, `cleaned`. The adapter is asked to listen again and again, since it soon gives up."""
        deadline_s = time.perf_counter() + timeout_s
        while True:
            with self._adapter.turn:
                self._send("++read eoi")
                try:
                    port = self._adapter.port_to(self._name, self._settings)
                    if port.has_reply(asked, _TURN_S + _TRANSIT_S):
                        return port.read(asked, self._settings.timeout_s)
                except BaseException:
                    self._adapter.disconnect()  # or the rest of this reply would go to another instrument
                    raise
            if time.perf_counter() > deadline_s:
                raise ReplyTimeout(f"{self.place} did not answer {asked} within {timeout_s:.3g} s. {self._advice()}")
            time.sleep(0.001)  # lets a thread that waits for its turn take it

    def clear(self) -> None:
        with contextlib.suppress(DeviceError):
            self._send("++clr")

    def close(self) -> None:
        with self._adapter.turn:
            self._adapter.users -= self._is_open
            self._is_open = False
            if not self._adapter.users:
                self._adapter.disconnect()

    def _send(self, line: str) -> None:
        with self._adapter.turn:
            try:
                self._adapter.port_to(self._name, self._settings).write(line)
            except BaseException:
                self._adapter.disconnect()
                raise

    def _advice(self) -> str:
        if _address_of(self._settings) is None:
            return "The adapter speaks to the address that it was last given: write the instrument's as gpib_address."
        return "Check that it is on, and that gpib_address is the address in its own settings."


def _place(name: str, settings: InstrumentSettings) -> str:
    address = _address_of(settings)
    return f"Instrument {name!r} at {settings.resource}" + ("" if address is None else f", GPIB address {address},")

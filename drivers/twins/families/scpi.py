"""The SCPI parser of the twins: long and short forms, optional nodes, joined commands, units and the error queue."""

import functools
import re
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from drivers.interfaces import SIMULATED_MARK
from drivers.twins.scene import Scene
from drivers.twins.server import Wire

Handler = Callable[[str], str | bytes | None]

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)")
_SCALES = {"": 1, "HZ": 1, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9, "S": 1, "MS": 1e-3, "US": 1e-6, "DB": 1, "DBM": 1}
_QUEUE_LENGTH = 20
_MESSAGES = {
    -104: "Data type error",
    -113: "Undefined header",
    -213: "Init ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -350: "Queue overflow",
    550: "Command not allowed in local",
    803: "Not permitted with OUTPUT off",
}


class Rejected(Exception):
    """A command is refused. The argument is the SCPI error code. A rejected query gets no reply."""


@functools.cache
def spelling(notation: str) -> re.Pattern[str]:
    """All the ways to write a header or keyword given as in a manual, such as `[:SENSe]:FREQuency:CENTer`."""

    def convert(token: re.Match[str]) -> str:
        if token["short"]:
            return token["short"] + (f"(?:{token['rest'].upper()})?" if token["rest"] else "")
        return {"[": "(?:", "]": ")?", "(": "(?:", "?": r"\?", "*": r"\*"}[token[0]]

    return re.compile(re.sub(r"(?P<short>[A-Z]+)(?P<rest>[a-z]*)|[\[\](?*]", convert, notation))


def keyword(argument: str, choices: Sequence[str]) -> str:
    """The short form of the choice that `argument` spells."""
    for choice in choices:
        if spelling(choice).fullmatch(argument.upper().replace(" ", "").replace('"', "'")):
            return re.sub(r"[a-z]|\[.*?\]", "", choice)
    raise Rejected(-224)


def quantity(argument: str, low: float, high: float) -> float:
    """The number that `argument` spells, with or without a unit."""
    match = _QUANTITY.fullmatch(argument.strip().upper())
    if not match or match[2] not in _SCALES:
        raise Rejected(-104)
    if not low <= (value := float(match[1]) * _SCALES[match[2]]) <= high:
        raise Rejected(-222)
    return value


def block(payload: bytes) -> bytes:
    """Wrap bytes as a SCPI block of definite length."""
    return b"#9%09d" % len(payload) + payload


class ScpiTwin:
    """The base of simulated SCPI instruments.

    `state` holds the settings by name. Subclasses declare their commands in `build`.
    """

    idn = ""
    """With {} for the serial number."""
    has_error_queue = True
    no_error = '0,"No error"'

    def __init__(self, name: str, scene: Scene) -> None:
        self.name = name
        self.scene = scene
        self.state: dict[str, Any] = {}
        self.errors: list[int] = []
        self._presets: dict[str, Any] = {}
        self._handlers: list[tuple[re.Pattern[str], Handler]] = []
        self._lock = threading.Condition()
        self._power_cycles = 0
        self._client = threading.local()
        self.on("*IDN?", lambda _: self.idn.format(SIMULATED_MARK))
        self.on("*RST", lambda _: self.preset())
        self.on("*CLS", lambda _: self.errors.clear())
        self.on("*WAI", lambda _: self.finish())
        self.on("*OPC?", self._operation_complete)
        if self.has_error_queue:
            self.on(":SYSTem:ERRor[:NEXT]?", self._next_error)
        self.build()
        self.preset()

    def build(self) -> None:
        """Declare the family's commands."""

    def changed(self, key: str) -> None:
        """React to a setting that has been written."""

    def busy(self) -> bool:
        """Whether `*OPC?` and `*WAI` must go on waiting."""
        return False

    def preset(self) -> None:
        self.state = dict(self._presets)
        self.changed("")

    def power_cycle(self) -> None:
        with self._lock:
            self._power_cycles += 1
            self.errors.clear()
            self.preset()

    def on(self, notation: str, handler: Handler) -> None:
        """Declare the handler of a command. A later declaration overrides an earlier one."""
        self._handlers.insert(0, (spelling(notation), handler))

    def setting(self, notation: str, key: str, preset: Any, parse: Callable[[str], Any], show: Handler) -> None:
        """Declare a setting, with the command that writes it and the query that reads it."""

        def write(argument: str) -> None:
            self.state[key] = parse(argument)
            self.changed(key)

        self._presets[key] = preset
        self.on(notation, write)
        self.on(notation + "?", show)

    def number(
        self, notation: str, key: str, preset: float, low: float, high: float, snap: Callable[[float], float] = float
    ) -> None:
        """Declare a setting that is a number from `low` to `high`."""

        def parse(argument: str) -> float:
            return snap(quantity(argument, low, high))

        def show(argument: str) -> str:
            value = {"MIN": low, "MAX": high}.get(argument.upper()[:3], self.state[key])
            return f"{value:.0f}" if snap is round else f"{value:+.11E}"

        self.setting(notation, key, preset, parse, show)

    def choice(self, notation: str, key: str, *choices: str) -> None:
        """Declare a setting that is one of several keywords. The first is the preset."""
        preset = re.sub(r"[a-z]|\[.*?\]", "", choices[0])
        self.setting(notation, key, preset, lambda text: keyword(text, choices), lambda _: self.state[key])

    def flag(self, notation: str, key: str, preset: bool) -> None:
        """Declare a setting that is on or off."""

        def parse(argument: str) -> bool:
            return keyword(argument, ("ON", "OFF", "1", "0")) in ("ON", "1")

        self.setting(notation, key, preset, parse, lambda _: str(int(self.state[key])))

    def values(self, values: np.ndarray, little_endian: bool) -> str | bytes:
        """Numbers in the format that `state["format"]` selects."""
        if self.state["format"].startswith("ASC"):
            return ",".join(f"{value:.8E}" for value in values.tolist())
        width = 8 if self.state["format"].endswith("64") else 4
        return block(values.astype(f"{'<' if little_endian else '>'}f{width}").tobytes())

    def finish(self) -> None:
        """Hold this client until the operation has ended. Other clients are served meanwhile."""
        while self.busy():
            self._lock.wait(0.0005)
            self._client.unread += self._client.wire.receive(0)

    def hold_until(self, time_s: float) -> None:
        """Hold this client until that time. Other clients are served meanwhile."""
        while (wait_s := time_s - time.perf_counter()) > 0:
            self._lock.wait(wait_s)

    def serve(self, wire: Wire) -> None:
        client, power_cycles = self._client, self._power_cycles
        client.wire, client.unread = wire, b""
        while power_cycles == self._power_cycles:
            if b"\n" not in client.unread:
                client.unread += wire.receive()
                continue
            line, _, client.unread = client.unread.partition(b"\n")
            with self._lock:
                replies = self.interpret(line.decode("latin-1").strip())
            if replies:
                wire.send(b";".join(replies) + b"\n")

    def interpret(self, message: str) -> list[bytes]:
        replies, path = [], ""
        for command in filter(None, map(str.strip, message.split(";"))):
            header, _, argument = command.partition(" ")
            if header[0] not in "*:":
                header = f"{path}:{header}"
            if header[0] != "*":
                path = header.rpartition(":")[0]
            try:
                reply = self._handler(header.upper())(argument.strip())
            except Rejected as rejection:
                self.errors.append(rejection.args[0] if len(self.errors) < _QUEUE_LENGTH else -350)
                del self.errors[_QUEUE_LENGTH + 1 :]
                break
            if reply is not None:
                replies.append(reply.encode() if isinstance(reply, str) else reply)
        return replies

    def _handler(self, header: str) -> Handler:
        for pattern, handler in self._handlers:
            if pattern.fullmatch(header):
                return handler
        raise Rejected(-113)

    def _operation_complete(self, _: str) -> str:
        self.finish()
        return "1"

    def _next_error(self, _: str) -> str:
        if not self.errors:
            return self.no_error
        code = self.errors.pop(0)
        return f'{code},"{_MESSAGES[code]}"'

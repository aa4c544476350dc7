"""The twin of a `line` board. It reads the lab file's templates backwards, and ignores what does not fit them."""

import re
import time

import numpy as np

from drivers.boards.line import wire_time_s
from drivers.boards.line_format import UNUSED, LineFormat, Message
from drivers.boards.settings import BoardSettings
from drivers.interfaces import Codes, SurfaceLayout
from drivers.twins.scene import Scene
from drivers.twins.serial_twin import SerialTwin


class LineTwin(SerialTwin):
    """A simulated `line` board."""

    def __init__(self, settings: BoardSettings, layout: SurfaceLayout, scene: Scene) -> None:
        self._format = LineFormat(settings, layout)
        self._scene = scene
        self._elements = layout.elements
        self._message_s = wire_time_s(settings, self._format, layout) / len(self._format.messages)
        self._any_code = b"|".join(map(re.escape, sorted(self._format.code_text, key=len, reverse=True)))
        self._shapes = [self._shape(message) for message in self._format.messages]
        self._longest = 2 * len(self._shapes[0].pattern) + 8 * max(map(len, self._format.code_text)) * layout.elements
        self._unread = b""
        self._due = 0
        super().__init__()

    def _hear(self, data: bytes, now_s: float) -> None:
        self._unread += data
        while self._take_message():
            pass
        self._unread = self._unread[-self._longest :]

    def _power_cycle(self, now_s: float) -> None:
        self._connect()
        self._scene.latch(now_s, np.zeros(self._elements, np.uint8))
        self._say(now_s, self._format.options.banner.encode("latin-1"))

    def _connect(self) -> None:
        self._unread, self._due = b"", 0

    def _take_message(self) -> bool:
        """Act on the earliest whole message. Of those that look alike, it is the one whose turn it is."""
        turns = np.roll(np.arange(len(self._shapes)), -self._due).tolist()
        matches = [(number, found) for number in turns if (found := self._shapes[number].search(self._unread))]
        if not matches:
            return False
        number, found = min(matches, key=lambda match: match[1].start())
        message = self._format.messages[number]
        self._unread, self._due = self._unread[found.end() :], number + 1
        time.sleep(self._message_s)
        codes = np.zeros(0, np.uint8)
        if names := [part for part in message.parts if isinstance(part, str)]:
            codes = self._decode(names[0], found[1], len(message.elements))
            used = message.elements != UNUSED
            self._scene.latch(time.perf_counter(), codes[used], elements=message.elements[used])
        self._say(time.perf_counter(), self._format.fill(self._format.reply_parts, codes))
        return True

    def _shape(self, message: Message) -> re.Pattern[bytes]:
        places = len(message.elements)
        bits = places * self._format.bits
        fields = {
            "digits": b"[0-9A-F]{%d}" % places,
            "hex": b"[0-9A-F]{%d}" % -(-bits // 4),
            "lower_hex": b"[0-9a-f]{%d}" % -(-bits // 4),
            "bytes": b".{%d}" % -(-bits // 8),
            "codes": b"(?:%s)(?:%s(?:%s)){%d}" % (self._any_code, self._any_gap(), self._any_code, max(places - 1, 0)),
        }
        parts = [re.escape(part) if isinstance(part, bytes) else b"(%s)" % fields[part] for part in message.parts]
        return re.compile(b"".join(parts), re.DOTALL)

    def _any_gap(self) -> bytes:
        options = self._format.options
        gaps = {gap.encode("latin-1") for gap in (options.separator, options.row_separator) if gap is not None}
        return b"(?:%s)" % b"|".join(map(re.escape, sorted(gaps)))

    def _decode(self, placeholder: str, text: bytes, places: int) -> Codes:
        if placeholder == "digits":
            return np.array([int(digit, 16) for digit in text.decode()], np.uint8)
        if placeholder == "codes":
            fields = re.findall(b"(%s)(?:%s|\\Z)" % (self._any_code, self._any_gap()), text)
            return np.array([self._format.code_text.index(field) for field in fields], np.uint8)
        number, bits = int.from_bytes(text) if placeholder == "bytes" else int(text, 16), self._format.bits
        binary = f"{number:0{places * bits}b}"[-places * bits :]
        return np.array([int(binary[start : start + bits], 2) for start in range(0, len(binary), bits)], np.uint8)

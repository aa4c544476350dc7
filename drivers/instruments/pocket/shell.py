"""The text shell of the tinySA and the NanoVNA-H.

A command ends with CR. The instrument echoes it, prints its output and then the prompt. There is no error code: a
command that fails prints a line such as "usage: …" or "name?", so any output that was not expected is a fault.
"""

import re
import time

from drivers.errors import DeviceError
from drivers.instruments.pocket.line import PocketLine

PROMPT = b"ch> "
_ABANDONED = b"Command timeout"
"""A tinySA prints this, and no prompt, when its sweep has not taken up a command for 20 s."""


class Shell:
    """Commands and their output. After a fault or an interrupt, the next command first drops what is left over."""

    def __init__(self, line: PocketLine) -> None:
        self.line = line
        self._in_step = False
        self._busy_until_s = 0.0
        self.retries = 0
        self.version = ""
        """What `version` printed, on one line."""
        line.send(b"\r")  # ends whatever was left half typed
        if line.peek(1) == b"2" and self._is_binary():
            raise line.refusal('answers as a NanoVNA V2 or LiteVNA does. Write driver = "nanovna-v2" or "litevna".')
        self._synchronise()

    def ask(self, command: str, busy_s: float = 0.0) -> list[str]:
        """Send a command, and return the lines of its output.

        One that was abandoned is sent once more: all are safe to repeat.
        """
        self._begin(command, busy_s)
        lines = self._output()
        if lines == [_ABANDONED.decode()]:
            self.retries += 1
            self._begin(command, busy_s)
            lines = self._output()
        if lines == [_ABANDONED.decode()]:
            raise self.line.fault(f"is too busy to obey {command!r}. Switch it off and on.")
        self._in_step = True
        return lines

    def do(self, *commands: str, busy_s: float = 0.0) -> None:
        """Send commands that print nothing when they succeed, and raise if one prints anything."""
        for command in commands:
            if lines := self.ask(command, busy_s):
                raise self._unexpected(command, lines)

    def match(self, command: str, pattern: str) -> re.Match[str]:
        """Send a command, and match the last line of its output, which must have this form."""
        lines = self.ask(command)
        if lines and (found := re.fullmatch(pattern, lines[-1])):
            return found
        raise self._unexpected(command, lines)

    def ask_binary(self, command: str, head: bytes, count: int, busy_s: float) -> bytes:
        """Send a command, and return the `count` bytes that follow `head`.

        They are read by count, since they may look like the prompt.
        """
        self._begin(command, busy_s)
        if self.line.peek(len(head)) != head:
            raise self._unexpected(command, self._output())
        data = self.line.read(len(head) + count)
        if self.line.read(len(PROMPT)) != PROMPT:
            raise self.line.fault(f"sent more than was asked for with {command!r}. Check its USB cable.")
        self._in_step = True
        return data[len(head) :]

    def _begin(self, command: str, busy_s: float) -> None:
        """Send a command, and check its echo.

        The echo comes at once, so an instrument that is mute is not waited for as one that is busy is.
        """
        if not self._in_step:
            self._synchronise()
        self._in_step, self._busy_until_s = False, 0.0
        self.line.send(f"{command}\r".encode())
        if (echo := self.line.read_until(b"\n")) != f"{command}\r\n".encode():
            raise self.line.fault(f"echoed {command!r} as {echo[:60]!r}. Check its USB cable.")
        self.line.allow(busy_s)
        self._busy_until_s = time.perf_counter() + busy_s

    def _output(self) -> list[str]:
        text = self.line.read_until(PROMPT, _ABANDONED).removesuffix(PROMPT).decode("ascii", "replace")
        return [line.strip() for line in text.splitlines() if line.strip()]

    def _synchronise(self) -> None:
        """Drop all output up to that of `version`. It may still be busy with a command that was interrupted."""
        self.line.send(b"version\r", max(self._busy_until_s - time.perf_counter(), 0.0))
        self.line.read_until(b"version\r\n")
        self.version = ", ".join(self._output())
        self._in_step = True

    def _is_binary(self) -> bool:
        """Whether the instrument speaks the binary protocol in place of a shell.

        The binary protocol answers each CR with "2". In a shell that byte was left over from an earlier answer.
        """
        self.line.send(b"\r\r")
        return self.line.peek(3) == b"222"

    def _unexpected(self, command: str, lines: list[str]) -> DeviceError:
        said = ascii(" ".join(lines)[:80]) if lines else "nothing"
        return self.line.fault(f"answered {command!r} with {said}. If that lasts, update its firmware.")

"""What the twins of pocket instruments share: a USB serial port, and the text shell of the tinySA and NanoVNA-H."""

from abc import abstractmethod
from collections.abc import Callable

from drivers.twins.scene import Scene
from drivers.twins.serial_twin import SerialTwin

Command = Callable[[list[str]], str | bytes | None]
"""Takes the arguments and gives the output. Text has a line end added; bytes go as they are."""
_MAX_ARGUMENTS = 4


class PocketTwin(SerialTwin):
    """The base of simulated pocket instruments.

    The instrument is its own USB port, so a restart takes the connection with it.
    """

    def __init__(self, name: str, scene: Scene) -> None:
        self.name, self.scene = name, scene
        self._boot()
        super().__init__()

    @abstractmethod
    def _boot(self) -> None: ...

    def _power_cycle(self, now_s: float) -> None:
        self._wire = None
        self._boot()


class ShellTwin(PocketTwin):
    """A simulated instrument with a text shell.

    Echoes each character, runs the line at CR, and prompts. What does not fit its line buffer is dropped.
    """

    line_bytes: int
    commands: dict[str, Command]
    abandons = 0
    """So many of the next commands in `queued` are abandoned, as when the sweep does not take them up in time."""
    queued: tuple[str, ...] = ()
    _typed = ""
    _busy_until_s = 0.0

    def _power_cycle(self, now_s: float) -> None:
        self._typed = ""
        super()._power_cycle(now_s)

    def _take(self, seconds: float) -> None:
        """Add this much to the time that the running command takes."""
        self._busy_until_s += seconds

    def _hear(self, data: bytes, now_s: float) -> None:
        self._busy_until_s = max(self._busy_until_s, now_s)
        said = b""
        for character in data.decode("latin-1"):
            if character == "\r":
                words, self._typed = self._typed.split(), ""
                said, began_s = said + b"\r\n", self._busy_until_s
                answer = self._answer(words)
                if self._busy_until_s > began_s:  # the echo does not wait for a slow command
                    self._say(began_s, said)
                    said = b""
                said += answer
            elif character >= " " and len(self._typed) < self.line_bytes - 1:
                self._typed += character
                said += character.encode("latin-1")
        self._say(self._busy_until_s, said)

    def _answer(self, words: list[str]) -> bytes:
        if self.abandons and words and words[0] in self.queued:
            self.abandons -= 1
            return b"Command timeout\r\n"
        return self._run(words) + b"ch> "

    def _run(self, words: list[str]) -> bytes:
        output: str | bytes | None
        if not words:
            output = None
        elif len(words) > 1 + _MAX_ARGUMENTS:
            output = f"too many arguments, max {_MAX_ARGUMENTS}"
        elif words[0] == "help":
            output = "commands: " + " ".join(self.commands)
        elif words[0] not in self.commands:
            output = f"{words[0]}?"
        else:
            try:
                output = self.commands[words[0]](words[1:])
            except (ValueError, IndexError):
                output = f"usage: {words[0]}"
        if isinstance(output, str):
            return f"{output}\n".replace("\n", "\r\n").encode("latin-1")
        return output or b""

"""An RF switch that knows only the commands which the lab file gives for its links, and their queries."""

import re
from collections.abc import Mapping, Sequence

from drivers.twins.families.scpi import ScpiTwin
from drivers.twins.scene import Scene


class SwitchTwin(ScpiTwin):
    """A switch that connects the link whose commands it heard last, and answers for that link's commands alone."""

    idn = "irsctl,RF switch,{},1"

    def __init__(self, name: str, routes: Mapping[str, Sequence[str]], scene: Scene) -> None:
        super().__init__(name, scene)
        self._routes = {
            link: [command.strip() for command in commands] for link, commands in routes.items() if commands
        }
        self._heard: list[str] = []

    def interpret(self, message: str) -> list[bytes]:
        if not any(message in commands for commands in self._routes.values()):
            state = self._state_for(message)
            return super().interpret(message) if state is None else [state.encode()]
        self._heard = [*self._heard[-max(map(len, self._routes.values())) :], message]
        # Shortest first, so that a route which ends like a shorter one has the last word.
        for link, commands in sorted(self._routes.items(), key=lambda route: len(route[1])):
            if self._heard[-len(commands) :] == commands:
                self.scene.place(link)
                self.state["link"] = link
        return [b"1"] if "?" in message else []

    def _state_for(self, query: str) -> str | None:
        """The reply to a query about one of the links' commands; None to any other message."""
        header, mark, channels = (part.strip() for part in query.partition("?"))
        held = _parts(self._routes.get(self.state.get("link", ""), ()))
        if query == "SWPORT?":
            settings = re.findall(r"SET([A-HP])=(\d+)", " ".join(held).upper())
            return str(sum(int(value) << max("ABCDEFGH".find(letter), 0) for letter, value in settings))
        known = [part for commands in self._routes.values() for part in _parts(commands)]
        if not (mark and header and any(part.startswith(header) for part in known)):
            return None
        values = [part.removeprefix(header).strip(" :") for part in held if part.startswith(header)]
        if channels:
            return str(int(channels in values))
        return values[-1] if values else "0"


def _parts(commands: Sequence[str]) -> list[str]:
    return [part.strip() for command in commands for part in command.split(";")]

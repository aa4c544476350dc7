"""An RF switch that knows only the commands which the lab file gives for its links."""

from collections.abc import Mapping, Sequence

from drivers.twins.families.scpi import ScpiTwin
from drivers.twins.scene import Scene


class SwitchTwin(ScpiTwin):
    idn = "irsctl,RF switch,{},1"

    def __init__(self, name: str, routes: Mapping[str, Sequence[str]], scene: Scene) -> None:
        super().__init__(name, scene)
        self._routes = {
            link: [command.strip() for command in commands] for link, commands in routes.items() if commands
        }
        self._heard: list[str] = []

    def interpret(self, message: str) -> list[bytes]:
        if not any(message in commands for commands in self._routes.values()):
            return super().interpret(message)
        self._heard = [*self._heard[-max(map(len, self._routes.values())) :], message]
        # Shortest first, so that a route which ends like a shorter one has the last word.
        for link, commands in sorted(self._routes.items(), key=lambda route: len(route[1])):
            if self._heard[-len(commands) :] == commands:
                self.scene.place(link)
        return [b"1"] if "?" in message else []

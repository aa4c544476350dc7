"""The driver that a dry run opens in place of a person or a lab's own class. Its twin speaks lines of JSON."""

import json

from drivers.own_class import STAND_IN
from drivers.positioners.connection import LineConnection, split_address
from drivers.positioners.driver import PositionerDriver
from drivers.positioners.settings import PositionerSettings


class StandInPositioner(PositionerDriver):
    """The driver that a dry run opens in place of a person or a lab's own class."""

    def __init__(self, settings: PositionerSettings) -> None:
        super().__init__(settings)
        address = split_address((settings.resource or "").removeprefix(STAND_IN), 0)
        advice = "Check that the simulation is still running."
        self._connection = LineConnection(address, settings.timeout_s, "The simulated positioner", advice)
        self.identity = f"stand-in for {settings.driver}, {self._request('identify')['identity']}"

    def move(self, position: dict[str, float]) -> None:
        self._request(f"move {json.dumps(position)}")

    def read(self) -> dict[str, float]:
        return self._request("read")

    def stop(self) -> None:
        self._request("stop")

    def close(self) -> None:
        self._connection.close()

    def _request(self, command: str) -> dict:
        reply = self._connection.request(command, lambda lines: True)[-1]
        try:
            return dict(json.loads(reply))
        except (TypeError, ValueError):
            raise self._connection.failure(f"it answered {reply!r}") from None

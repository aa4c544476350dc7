"""A person who moves the positioner when asked."""

from drivers.errors import LastingError
from drivers.positioners.driver import PositionerDriver, described
from drivers.prompt import ask


class ManualPositioner(PositionerDriver):
    """A positioner that a person moves, at a prompt."""

    identity = "moved by hand"

    def move(self, position: dict[str, float]) -> None:
        if ask(f"Move to {described(position)}, step out of the beam, then press Enter.") is None:
            raise LastingError(
                f"nobody answered the prompt to move to {described(position)}; "
                'a positioner with driver = "manual" needs somebody at the terminal'
            )

    def stop(self) -> None:
        """Do nothing, since nothing moves by itself."""

"""Start the twin of the pocket instrument that a table names."""

from drivers.instruments.settings import InstrumentSettings
from drivers.twins.pocket.base import PocketTwin
from drivers.twins.pocket.tinysa import TinySaTwin
from drivers.twins.pocket.vnas import RAW_LOSS_DB, NanoVnaTwin, NanoVnaV2Twin
from drivers.twins.scene import Scene
from drivers.twins.server import LOOPBACK

_LATENCY_S = 0.0  # the twin of a tinySA has switched by the time that it prompts


def start_pocket_twin(name: str, settings: InstrumentSettings, scene: Scene) -> tuple[InstrumentSettings, PocketTwin]:
    """Start a pocket instrument's twin, and return the settings that reach it and the twin.

    Where one driver serves several models, the twin is the one with the widest range.
    """
    loss_db = RAW_LOSS_DB if settings.offset_db is None else settings.offset_db
    twin: PocketTwin
    match settings.driver:
        case "tinysa":
            twin = TinySaTwin(name, scene, hardware=None)
        case "tinysa-ultra":
            twin = TinySaTwin(name, scene, hardware="V0.5.3")
        case "nanovna":
            twin = NanoVnaTwin(name, scene, loss_db)
        case "nanovna-v2":
            twin = NanoVnaV2Twin(name, scene, loss_db, top_hz=4.4e9, hardware=4)
        case _:
            twin = NanoVnaV2Twin(name, scene, loss_db, top_hz=6.3e9, hardware=2)
    latency_s = settings.latency_or(_LATENCY_S)
    return settings.model_copy(update={"resource": f"socket://{LOOPBACK}:{twin.port}", "latency_s": latency_s}), twin

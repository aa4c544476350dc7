"""An SDR's capture as a SigMF recording."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from controller.formats.io.output import replace_file
from controller.model.errors import InputError
from drivers.interfaces import Trace


def save_recording(path_stem: Path, trace: Trace, annotations: Sequence[tuple[float, float, str]]) -> None:
    """Write STEM.sigmf-data and STEM.sigmf-meta. An annotation is (start_s, duration_s, label), from the trace's start.

    The samples are raw, with full scale 1. What lies outside the recording is cut from an annotation.
    """
    from sigmf import SigMFFile

    if trace.iq is None or trace.iq_rate_hz is None:
        raise InputError(f"{path_stem}: only an SDR's capture has IQ samples to save")
    data = trace.iq.astype("<c8", copy=False).tobytes()
    recording = SigMFFile(
        global_info={
            "core:datatype": "cf32_le",
            "core:sample_rate": float(trace.iq_rate_hz),
            "core:recorder": "irsctl",
            "core:sha512": hashlib.sha512(data).hexdigest(),
        }
    )
    recording.add_capture(0, {} if trace.iq_centre_hz is None else {"core:frequency": float(trace.iq_centre_hz)})
    for start_s, duration_s, label in annotations:
        first = max(round(start_s * trace.iq_rate_hz), 0)
        end = min(round((start_s + duration_s) * trace.iq_rate_hz), len(trace.iq))
        if end > first:
            recording.add_annotation(first, end - first, {"core:label": label})
    replace_file(path_stem.with_name(f"{path_stem.name}.sigmf-data"), data)
    replace_file(path_stem.with_name(f"{path_stem.name}.sigmf-meta"), recording.dumps() + "\n")

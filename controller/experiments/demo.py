"""`demo`: sound, plan and run on a simulated bench whose channel the planner never sees."""

from pathlib import Path

from controller.experiments.options import JobOptions
from controller.experiments.run.procedure import plan_links, validate
from controller.experiments.sound.procedure import sound_links
from controller.formats.plan import save_plan
from controller.lab.lab import load_lab
from controller.model.link_id import link_names
from controller.offline.plan import plan
from controller.runs.channels import load_channels
from controller.runs.recorder import Recorder
from controller.runs.records import Progress
from controller.runs.sitting import run_job
from controller.runs.summary import Summary

DEMO_LAB = Path(__file__).with_name("demo.toml")


def demo(folder: str | Path, *, progress: Progress | None = None) -> Summary:
    """Sound, plan and run on a simulated bench, all in one run folder."""
    lab = load_lab(DEMO_LAB)

    def loop(recorder: Recorder) -> None:
        sound_links(recorder)
        made = plan(lab, load_channels(recorder.folder.channels_path))
        save_plan(made, recorder.folder.plan_path, overwrite=True)
        recorder.summary.pending_links = plan_links(made)
        validate(recorder, made)

    links = link_names(lab.sensor_count())
    return run_job(JobOptions(lab, folder, dry_run=True, progress=progress).job("demo", links), loop)

"""`demo`: sound, plan and run on a simulated bench whose channel the planner never sees."""

from pathlib import Path

from controller.experiments.run.procedure import plan_links, validate
from controller.experiments.sound import sound_links
from controller.formats.plan import save_plan
from controller.lab.lab import load_lab
from controller.model.channels import link_names
from controller.offline.plan import plan
from controller.runs.channels import load_channels
from controller.runs.job import Job
from controller.runs.progress import Progress
from controller.runs.recorder import Session, run_job
from controller.runs.summary import Summary

DEMO_LAB = Path(__file__).with_name("demo.toml")


def demo(folder: str | Path, *, progress: Progress | None = None) -> Summary:
    """The whole loop, in one run folder."""
    lab = load_lab(DEMO_LAB)

    def loop(session: Session) -> None:
        sound_links(session)
        made = plan(lab, load_channels(session.folder.channels_path))
        save_plan(made, session.folder.plan_path, overwrite=True)
        session.summary.pending_links = plan_links(made)
        validate(session, made)

    links = link_names(lab.sensor_count())
    return run_job(Job("demo", lab, Path(folder), links, dry_run=True, progress=progress), loop)

"""`demo`: sound, plan and run on a simulated bench whose channel the planner never sees."""

from pathlib import Path

from controller.experiments.job import Job
from controller.experiments.planning import plan
from controller.experiments.progress import Progress
from controller.experiments.session import Session, conduct
from controller.experiments.sounding import sound_links
from controller.experiments.validation import plan_links, validate
from controller.formats.channels import load_channels
from controller.formats.lab import load_lab
from controller.formats.plan_file import save_plan
from controller.formats.summary import Summary
from controller.model.channels import link_names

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
    return conduct(Job("demo", lab, Path(folder), links, dry_run=True, progress=progress), loop)

"""irsctl sound"""

import controller
from controller.cli.options import DryRun, Folder, LabFile, Links, Redo, Resume, Truth, channels_in
from controller.cli.results import at_the_terminal, conclude, say_sounding


def sound(
    lab_file: LabFile,
    output: Folder,
    dry_run: DryRun = False,
    channels: Truth = None,
    resume: Resume = False,
    link: Links = None,
    redo: Redo = False,
) -> None:
    """Measure the channels, and write channels.npz for plan."""
    lab, truth = controller.load_lab(lab_file), channels_in(channels)
    with at_the_terminal() as terminal:
        summary = controller.sound(
            lab, output, dry_run=dry_run, truth=truth, resume=resume, links=link or None, redo=redo, **terminal
        )
    say_sounding(summary)
    conclude(summary, output)

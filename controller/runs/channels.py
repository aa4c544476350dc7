"""Channels from a file, or from the folder of a sounding."""

from pathlib import Path

from controller.formats.channels import read_channels
from controller.formats.multiport import Multiport
from controller.model.channels import Channels
from controller.model.errors import InputError
from controller.runs.folder import RunFolder


def load_channels(path: str | Path) -> Channels | Multiport:
    """Read a `.npz` or `.mat` channel file, or the `channels.npz` of a sounding folder."""
    path = Path(path)
    if not path.is_dir():
        return read_channels(path)
    folder = RunFolder(path)
    summary = folder.read_summary() if folder.summary_path.exists() else None
    if summary and summary.command == "sound" and (links := ", ".join(summary.pending_links)):
        raise InputError(f"{path}: this sounding has yet to measure {links}; continue it with --resume")
    if not folder.channels_path.exists():
        holds = f"was written by irsctl {summary.command}, and has" if summary else "has"
        raise InputError(f"{path} {holds} no channels.npz; give the folder of irsctl sound, or a channel file")
    return read_channels(folder.channels_path)

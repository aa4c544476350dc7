"""The parts that every page is made of, and their HTML. A report, a comparison and the live page all use them."""

import base64
import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from controller.formats.io.output import replace_file
from controller.reports.figures import FORMATS, Plot, figure_bytes
from controller.reports.tables import TextTable

if TYPE_CHECKING:
    from jinja2 import Template

_PRINT_DPI = 300


@dataclass(frozen=True)
class Box:
    """What the reader must see first: a verdict, a warning, or that the bench was simulated."""

    tone: Literal["good", "bad", "care", "plain"]
    title: str
    text: str = ""
    items: Sequence[str] = ()


@dataclass(frozen=True)
class Bar:
    """How far a job has come."""

    text: str
    share: float | None
    """From 0 to 1. None: the job has no set end."""


@dataclass(frozen=True)
class Caption:
    """Small print that explains the plot or table beside it."""

    text: str


@dataclass(frozen=True)
class Facts:
    """Named values, one a line."""

    values: Mapping[str, str]


@dataclass(frozen=True)
class Folded:
    """A long table, which opens on a click."""

    title: str
    table: TextTable


Part = str | Bar | Box | Caption | Facts | Folded | Plot | TextTable
"""A string is a paragraph."""


@dataclass(frozen=True)
class Section:
    title: str
    """Empty for what comes before the first heading."""
    parts: Sequence[Part]


def plots_in(sections: Sequence[Section]) -> Iterator[Plot]:
    return (part for section in sections for part in section.parts if isinstance(part, Plot))


def pictures(sections: Sequence[Section]) -> dict[str, str]:
    """Each plot, by its name, as an address that holds the image itself."""
    images = {plot.name: figure_bytes(plot.draw()) for plot in plots_in(sections)}
    return {name: "data:image/png;base64," + base64.b64encode(image).decode() for name, image in images.items()}


def save_plots(folder: Path, sections: Sequence[Section], plot_format: str) -> None:
    """Write each plot to a file that is fit for print."""
    for plot in plots_in(sections):
        replace_file(folder / f"{plot.name}.{plot_format}", figure_bytes(plot.draw(), plot_format, _PRINT_DPI))


def renew_plots(folder: Path, sections: Sequence[Section], since_s: float, *, redraw: bool) -> None:
    """Draw again each file of `save_plots` that is older than this time of the file system, or else remove it."""
    for plot in plots_in(sections):
        for plot_format in FORMATS:
            path = folder / f"{plot.name}.{plot_format}"
            with contextlib.suppress(OSError):  # there is none, or a viewer has it open
                if path.stat().st_mtime < since_s:
                    path.unlink()
                    if redraw:
                        replace_file(path, figure_bytes(plot.draw(), plot_format, _PRINT_DPI))


def render(title: str, sections: Sequence[Section], sources: Mapping[str, str], *, live: bool = False) -> bytes:
    """The page, with all text escaped. `sources` has each plot's image address by its name; one with none is left out.

    Only a `live` page has a script.
    """
    return _template().render(title=title, sections=sections, sources=sources, live=live).encode(errors="replace")


@functools.cache
def _template() -> "Template":
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    loader = FileSystemLoader(Path(__file__).parent)
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda part: type(part).__name__
    return environment.get_template("report.html.j2")

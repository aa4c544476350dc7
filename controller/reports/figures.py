"""What every plot shares: colours, size and file formats. Matplotlib is loaded only when something is drawn."""

import contextlib
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from controller.model.errors import InputError
from drivers.warning_log import WarningLog

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
PAGE_WIDTH_IN = 8.0

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
GREY = "#999999"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
_LINE_STYLES = ("-", "--", "-.", ":")
_PANELS_PER_FIGURE = 24
_Item = TypeVar("_Item")

# Without dates and random identifiers, the same plot is the same file.
_METADATA: dict[str, dict[str, Any]] = {"png": {"Software": None}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
# Publishers refuse Matplotlib's default Type 3 fonts; 42 is TrueType.
_SAVING: dict[Any, Any] = {"pdf.fonttype": 42, "svg.hashsalt": "irsctl"}
_log = WarningLog(__name__)


@dataclass(frozen=True)
class Plot:
    """A plot of a report, which is drawn only if it is asked for."""

    name: str
    """Its file's name, without the suffix."""
    description: str
    draw: Callable[[], "Figure"]


def new_figure(width_in: float = PAGE_WIDTH_IN, height_in: float = 3.8) -> "Figure":
    """An empty figure that lays itself out, and needs neither a screen nor pyplot."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width_in, height_in), layout="constrained")


def paged(name: str, items: Sequence[_Item]) -> Iterator[tuple[str, Sequence[_Item]]]:
    """Split items among figures, and yield each figure's name (NAME, NAME-2 and so on) with its items."""
    for page, start in enumerate(range(0, len(items), _PANELS_PER_FIGURE), 1):
        yield name if page == 1 else f"{name}-{page}", items[start : start + _PANELS_PER_FIGURE]


def line_style(index: int) -> dict[str, Any]:
    """Keywords for `plot` that tell curve number `index` from the 23 others nearest to it."""
    turn, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _LINE_STYLES[turn % len(_LINE_STYLES)], "linewidth": 1.4}


def legend_columns(labels: Iterable[str]) -> int:
    """How many of these labels fit side by side across the page."""
    return min(max(85 // (max(map(len, labels)) + 7), 1), 6)


def time_unit(length_s: float) -> tuple[str, int]:
    """The unit for a time axis of this length, and how many seconds it has."""
    if length_s > 7200:
        return "h", 3600
    return ("min", 60) if length_s > 180 else ("s", 1)


def plain(text: str) -> str:
    """A user's text as a label: Matplotlib would read `$…$` as mathematics, and leave `_…` out of a legend."""
    text = "".join(char if char.isprintable() else " " for char in text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def file_stem(*parts: str) -> str:
    """A name that any file system takes: `wet/1` and `DC power` give `wet-1-dc-power`."""
    return re.sub(r"\W+", "-", "-".join(parts).lower()).strip("-")


def check_plot_format(name: str) -> str:
    """One of `FORMATS`, from a user's spelling of it: `.PDF` gives `pdf`."""
    suffix = name.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(f"plots can be written as png, pdf or svg, and not as {name!r}")
    return suffix


def plot_format(path: Path) -> str:
    """The format that a file's name asks for. Call it before the work, so that a wrong name costs nothing."""
    suffix = path.suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    return suffix


def figure_bytes(figure: "Figure", file_format: str = "png", dpi: int = 110) -> bytes:
    """The content of the figure's file, in one of `FORMATS`."""
    from matplotlib import rc_context

    image = io.BytesIO()
    _find_fonts(figure)
    with rc_context(_SAVING), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(image, format=file_format, dpi=dpi, metadata=_METADATA[file_format])
    return image.getvalue()


def _find_fonts(figure: "Figure") -> None:
    """Give each label the installed fonts that its letters need, as a name in Chinese does."""
    from matplotlib.text import Text

    for label in figure.findobj(Text):
        families = {_family_with(letter) for letter in label.get_text() if not letter.isascii()}
        if families - {None, ""}:
            label.set_fontfamily([*label.get_fontfamily(), *sorted(filter(None, families))])
        if None in families:
            _warn_of_boxes()


@cache
def _family_with(letter: str) -> str | None:
    """The family of an installed font that has this letter: "" for the usual font, and None if there is none."""
    from matplotlib.font_manager import findfont, fontManager, get_font

    if get_font(findfont("sans")).get_char_index(ord(letter)):
        return ""
    for font in sorted(fontManager.ttflist, key=lambda font: font.name):
        is_plain = font.style == "normal" and "Last Resort" not in font.name  # which has a box for every letter
        with contextlib.suppress(OSError, RuntimeError):  # a font that was removed, or cannot be read
            if is_plain and get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return None


@cache
def _warn_of_boxes() -> None:
    """Warn, and only once, that some letters cannot be drawn."""
    _log.warning(
        "no installed font has some letters of the names, so plots show boxes for them; the tables are right. Install "
        "a font that has them, such as Noto Sans CJK, and delete Matplotlib's cached fontlist"
    )

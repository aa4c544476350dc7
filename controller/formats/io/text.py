"""Bytes on disk to text, whichever editor or spreadsheet saved them."""

import codecs
from pathlib import Path

from controller.formats.io.limits import MAX_FILE_BYTES
from controller.model.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPREADSHEET_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DOS_END_OF_FILE = "\x1a"


def read_bytes(path: Path, limit_bytes: int = MAX_FILE_BYTES) -> bytes:
    """Read a file, or raise `InputError` if it is missing, unreadable or too large."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder, and a file is needed")
        size_bytes = path.stat().st_size
        if size_bytes <= limit_bytes:
            with path.open("rb") as file:
                data = file.read() if path.is_file() else file.read(limit_bytes + 1)
            size_bytes = len(data)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if size_bytes > limit_bytes:
        raise InputError(f"{path}: larger than the limit of {limit_bytes >> 20} MiB")
    return data


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:400]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 3:
            return encoding
    return "utf-8"


def read_text(path: Path, limit_bytes: int = MAX_FILE_BYTES) -> str:
    """The file's text with LF line ends and no byte-order mark.

    What is neither UTF-8 nor UTF-16 is read as Windows-1252. Keys and numbers are ASCII in every legacy code page, so
    a wrong guess can only garble comments and names.
    """
    data = read_bytes(path, limit_bytes)
    if data.startswith(_SPREADSHEET_SIGNATURES):
        raise InputError(f"{path}: this is a workbook or an archive, not text; save a table as CSV")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path}: damaged {encoding.upper()} text at byte {error.start}") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.removesuffix(_DOS_END_OF_FILE)

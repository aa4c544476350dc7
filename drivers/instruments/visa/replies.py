"""What a reply says, in the forms that firmware gives it: behind a prompt or a header, in quotes, or with a unit."""

import re

_PROMPTS = re.compile(r"(?:[A-Za-z]{0,8}>\s*)+")
_IDENTITY = re.compile(r"[A-Za-z][^,]*,[^,]+,.*")
_QUANTITY = re.compile(r"([+-]?) *((?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?|NAN|INF)\s*([A-Z]*)")
_NUL_XON_XOFF = b"\x00\x11\x13"
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(E[+-]?\d+)?\s*[A-Z]*")
_SMALL = {"M": 1e-3, "U": 1e-6, "N": 1e-9, "P": 1e-12}
_PREFIXES = {"HZ": {"K": 1e3, "M": 1e6, "G": 1e9}, "S": _SMALL, "V": _SMALL, "A": _SMALL, "W": _SMALL}
_SWITCH_WORDS = {"ON": True, "TRUE": True, "OFF": False, "FALSE": False}


def cleaned(line: bytes) -> str:
    """A line without padding, flow control, the prompts of a telnet port, or the header of a definite-length block."""
    text = line.translate(None, _NUL_XON_XOFF).decode("latin-1").strip()
    if prompts := _PROMPTS.match(text):
        text = text[prompts.end() :]
    if re.match(r"#[0-9]", text):
        text = text[2 + int(text[1]) :].strip()
    return text


def is_standard_identity(line: str) -> bool:
    """Whether a line has the form of a reply to `*IDN?`: maker, model and more, with commas between."""
    return _IDENTITY.fullmatch(line) is not None


def could_be_identity(line: str) -> bool:
    """Whether a line is unlike the answers to other queries, so that it can mark where they end."""
    return re.search(r"[A-Za-z]{3}", line) is not None and re.match(r"[+-]?\d+\s*,", line) is None


def model_of(identity: str) -> str:
    """The model in an identity: its second field, or all of one that has only one."""
    fields = identity.split(",")
    return fields[min(1, len(fields) - 1)].strip(' "').upper()


def value_text(query: str, reply: str) -> str:
    """The reply in capitals, without quotes, a closing semicolon, or the query's header in front."""
    text = reply.upper().rstrip("; ")
    last_keyword = re.split(r"[? ]", query)[0].rpartition(":")[2].upper()
    if (headed := re.match(r"([:*A-Z][:A-Z0-9]*)[ =]+", text)) and last_keyword[:3] in headed[1]:
        text = text[headed.end() :]
    return text.strip("\"' ")


def first_number(text: str, unit: str) -> float:
    """The number in the first field of a `value_text`.

    It may end in `unit` or a multiple; anything else is a `ValueError`.
    """
    quantity = _QUANTITY.fullmatch(text.partition(",")[0].strip())
    if not quantity or _DECIMAL_COMMA.fullmatch(text):
        raise ValueError(text)
    sign, size, suffix = quantity.groups()
    scales = {"": 1.0, unit: 1.0, f"{unit}DC": 1.0}  # a multimeter says VDC
    scales |= {prefix + unit: scale for prefix, scale in _PREFIXES.get(unit, {}).items()}
    if suffix not in scales:
        raise ValueError(text)
    return float(sign + size) * scales[suffix]


def switch_state(text: str) -> bool:
    """Read ON or OFF, as a word or as any spelling of 1 and 0. Anything else is a `ValueError`."""
    if text in _SWITCH_WORDS:
        return _SWITCH_WORDS[text]
    if float(text) not in (0, 1):
        raise ValueError(text)
    return float(text) == 1


def same_value(sent: str, text: str) -> bool:
    """Whether a `value_text` says what a command sent: the same number, state or keyword, long or short."""
    one, other = sent.upper().strip("\"' "), text
    try:
        return float(_SWITCH_WORDS.get(one, one)) == float(_SWITCH_WORDS.get(other, other))
    except ValueError:
        shorter, longer = sorted((one, other), key=len)
        return bool(shorter) and re.fullmatch(f"{re.escape(shorter)}[A-Z:]*", longer) is not None

"""Two makers' exports, rewritten line for line as the plain table that `vna_csv.py` reads. Text is in lower case."""

import re

from controller.formats.io.table_header import FREQUENCY_UNITS

_ANRITSU_HEADER = re.compile(r"^pnt[,;\t ]+freq\d+\.[kmg]?hz.*", re.MULTILINE)
_ANRITSU_PARAMETERS = re.compile(r"^!?parameter:(.*)", re.MULTILINE)
_ANRITSU_TITLE = re.compile(r"([a-z]+)(\d+)(?:\.([a-z]+))?")
_ADS_HEADER = re.compile(r"\s*freq([,\t ]+\"?s\(\d,\d\)\"?)+\s*")
_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d+)?"
_ADS_FREQUENCY = re.compile(rf"\W*?({_NUMBER}) ?([kmg]?hz)?")
_ADS_PAIR = re.compile(rf"(?<![\d.])({_NUMBER}) */ *({_NUMBER})")


def plain_layout(text: str) -> str:
    """Rewrite an Anritsu or ADS export as a plain table. Any other text is returned as it is."""
    if header := _ANRITSU_HEADER.search(text):
        parameters = _ANRITSU_PARAMETERS.search(text, 0, header.start())
        names = re.findall(r"[^\s,;]+", parameters[1]) if parameters else []
        return text.replace(header[0], _anritsu_header(header[0], names))
    return _from_ads(text) if "s(" in text and _ADS_PAIR.search(text) else text


def _anritsu_header(line: str, names: list[str]) -> str:
    """Rewrite an Anritsu header with plain titles.

    PNT,FREQ1.GHZ,LOGMAG1,PHASE1.DEG,FREQ2.GHZ,... numbers the traces, and a line above names them in order.
    """
    titles = _ANRITSU_TITLE.findall(line)
    parameters = dict(zip(dict.fromkeys(trace for _, trace, _ in titles), names, strict=False))
    swept = [trace for quantity, trace, _ in titles if quantity == "freq"]  # The others are in the time domain.

    def plain(title: re.Match[str]) -> str:
        quantity, trace, unit = title.groups("")
        if quantity == "freq":
            return f"freq_{unit}"
        parameter = parameters.get(trace, "" if names else "s11")
        return f"{parameter}_{quantity}_{unit}" if trace in swept and re.fullmatch(r"s\d\d", parameter) else "other"

    return _ANRITSU_TITLE.sub(plain, line)


def _from_ads(text: str) -> str:
    """Rewrite an ADS export with a cell for each number.

    Under `freq S(1,1)`, Keysight ADS writes the magnitude and the degrees in one cell, as `0.5 / -30`.
    """
    lines, is_paired = text.split("\n"), False
    for at, line in enumerate(lines):
        if _ADS_HEADER.fullmatch(line):
            is_paired = True
            lines[at] = ",".join(["freq", *(f"{name} mag,{name} deg" for name in re.findall(r"s\(\d,\d\)", line))])
        elif line.lstrip().startswith("freq"):
            is_paired = False
        elif is_paired and (frequency := _ADS_FREQUENCY.match(line)):
            number, unit = frequency.groups()
            pairs = [",".join(pair) for pair in _ADS_PAIR.findall(line)]
            lines[at] = ",".join([repr(float(number) * FREQUENCY_UNITS[unit]) if unit else number, *pairs])
    return "\n".join(lines)

"""A reason to doubt a fit, as a value."""

from dataclasses import dataclass
from typing import Literal

Severity = Literal["note", "grave"]


@dataclass(frozen=True)
class Doubt:
    """Something that a user should know about a fit. With a grave one, the fit is not trusted."""

    code: str
    """Names the kind, for programs."""
    text: str
    severity: Severity = "grave"


def distrust(code: str, reason: str) -> Doubt:
    """A grave doubt whose text says outright that the fit is not to be trusted."""
    return Doubt(code, f"the fit cannot be trusted: {reason}")

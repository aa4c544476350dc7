"""The settings that an instrument's readings rest on, and the check that none has changed."""

from collections.abc import Iterable

from drivers.errors import LastingError
from drivers.instruments.visa import replies
from drivers.instruments.visa.session import ScpiSession


class Watch:
    """The settings that an instrument gave when it was set up, and which it must go on giving.

    Replies are compared with earlier replies, and not with what was sent, since each firmware has its own spellings.
    """

    def __init__(self, session: ScpiSession) -> None:
        self._session = session
        self._joins_queries = False
        self._proven: list[str] = []
        """The queries that were last answered rightly in one message."""
        self._noted: dict[str, str] = {}
        self._lasting: dict[str, set[str]] = {}
        """Each lasting setting, with the values that it was noted to have."""
        self.found: dict[str, list[str]] = {}
        """Each lasting setting, with the values that a check has confirmed, on this connection or an earlier one."""

    def note(self, queries: Iterable[str], lasting: bool = False) -> None:
        """Watch those of these settings that the instrument can be asked for.

        A change to a `lasting` one ends the job, since setting the instrument up again would not put it back.
        """
        for query in queries:
            if self._session.answers(query):
                self.note_word(query, lasting)

    def note_word(self, query: str, lasting: bool = False) -> str:
        """Watch a setting, and return it as a `value_text`."""
        return self._keep(query, self._session.word(query), lasting)

    def note_number(self, query: str, unit: str = "", lasting: bool = False) -> float:
        """Watch a number, and return it."""
        reply = self._session.ask(query)
        value = self._session.number_in(query, reply, unit)
        self._keep(query, replies.value_text(query, reply), lasting)
        return value

    def try_joining(self) -> None:
        """Try asking for all settings in one message, and keep to that if the answers are the same as singly."""
        if len(self._noted) > 1 and self._session.answers(_joined(self._noted), warns=False):
            self._joins_queries = self._ask_joined() == list(self._noted.values())
            self._session.synchronise(["*CLS"])  # it may have given each answer a line, or rejected some

    def forget(self) -> None:
        self._noted.clear()
        self._joins_queries = False

    def shows(self, commands: Iterable[str]) -> bool:
        """Whether each watched setting that these commands set, as `HEADER value`, was seen to have that value."""
        sent = {
            f"{header}?": value for header, _, value in (each.removeprefix("-").partition(" ") for each in commands)
        }
        return all(replies.same_value(sent[query], text) for query, text in self._noted.items() if query in sent)

    def check(self) -> None:
        """Raise a `DeviceError` if a setting has changed, or if a reply has come that nothing asked for."""
        self._check_since_noted()
        self._check_against_earlier_connections()

    def _check_against_earlier_connections(self) -> None:
        """Setting up takes a lasting setting as it is, so a retry or a resume would hide its change.

        One connection may note several values, since tuning a VNA can switch its calibration off.
        """
        for query in self._lasting.keys() & self._noted.keys():
            now, earlier = self._noted[query], self.found.setdefault(query, [])
            if earlier and self._lasting[query].isdisjoint(earlier):
                raise LastingError(
                    f"{self._session.place} has been changed since the earlier readings: {query} now gives "
                    f"{now[:60]!a}, not {earlier[-1][:60]!a}. irsctl does not set that: put it back by hand, or begin "
                    "anew."
                )
            if now not in earlier:
                earlier.append(now)

    def _check_since_noted(self) -> None:
        session = self._session
        if self._joins_queries and self._ask_joined() == list(self._noted.values()):
            self._proven = list(self._noted)
            return  # no other query has such a reply, so the replies are in step too
        now = {query: session.word(query) for query in self._noted}
        if session.synchronise():
            raise session.fault("sent a reply that nothing asked for. Check that no other program uses it.")
        for query in sorted(now, key=lambda query: query not in self._lasting):
            if now[query] != self._noted[query]:
                change = f"has been changed: {query} now gives {now[query][:60]!a}, not {self._noted[query][:60]!a}."
                if query in self._lasting:
                    raise LastingError(f"{session.place} {change} irsctl does not set that: put it back by hand.")
                raise session.fault(f"{change} Leave its front panel alone, and check that nothing else controls it.")
        if self._joins_queries and self._proven == list(self._noted):
            raise session.fault("changed a setting for a moment, or garbled a reply. Check what else controls it.")
        self._joins_queries = False  # it answers one of these otherwise when they are joined

    def _keep(self, query: str, text: str, lasting: bool) -> str:
        self._noted[query] = text
        if lasting:
            self._lasting.setdefault(query, set()).add(text)
        return text

    def _ask_joined(self) -> list[str]:
        """Ask for all settings in one message, which takes one round trip."""
        fields = self._session.ask(_joined(self._noted)).split(";")
        pairs = zip(self._noted, fields, strict=False)
        return [replies.value_text(query, field.strip()) for query, field in pairs]


def _joined(queries: Iterable[str]) -> str:
    return ";".join(query if query[0] in ":*" else f":{query}" for query in queries)

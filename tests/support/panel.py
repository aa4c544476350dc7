"""A SCPI instrument that shares nothing with the twins: it remembers each `HEADER value`, and says it back."""


class Panel:
    """`settings` gives each header its reply, or a function for it. `before` has what to do once, ahead of a line.

    Queries that are `joined` in one message are "answered" in one line, "line by line", or "first only".
    """

    def __init__(self, identity, settings, joined="answered"):
        self.settings = {"*IDN": identity, "*OPC": "1", "SYST:ERR": '0,"No error"'} | settings
        self.heard, self.before, self._joined = [], {}, joined

    def answer(self, line):
        self.heard.append(line)
        self.before.pop(line, lambda: None)()
        replies = []
        for command in line.split(";"):
            header, _, value = command.lstrip(":").partition(" ")
            held = self.settings.get(header.rstrip("?"), "0")
            if header.endswith("?"):
                replies.append(held() if callable(held) else held)
            elif value and not callable(held):
                self.settings[header] = {"ON": "1", "OFF": "0"}.get(value, value)
        if self._joined == "first only":
            del replies[1:]
        return (("\n" if self._joined == "line by line" else ";").join(replies) + "\n").encode() if replies else None

from collections import namedtuple

import pytest

from controller.cli import main
from controller.reports import page

Result = namedtuple("Result", "code out err")


@pytest.fixture
def irsctl(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in a scratch folder. Reports go without their slow plots."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IRSCTL_TRACEBACK", "")
    monkeypatch.setattr(page, "_pictures", lambda *_: {})

    def call(*arguments):
        code = main([str(argument) for argument in arguments])
        result = Result(code, *capsys.readouterr())
        assert "a bug in irsctl" not in result.err
        return result

    return call

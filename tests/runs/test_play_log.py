"""A play's log that another program has saved."""

import pytest

from controller.model.errors import InputError
from controller.runs.played import read_log


def test_a_spreadsheet_s_quotes_line_ends_and_empty_rows_change_nothing(tmp_path):
    (tmp_path / "log.csv").write_bytes(b'\xef\xbb\xbf"time_s","blocks"\r\n"0",0\r\n,\r\n1.5,2')
    assert read_log(tmp_path) == [{"time_s": 0, "blocks": 0}, {"time_s": 1.5, "blocks": 2}]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time_s;blocks\n0;0\n", "line 1: this is no header with commas"),
        ("time_s,blocks\n0,0\n1,many\n", "line 3: blocks is 'many'"),
        ("time_s,blocks\n,0\n", "line 2: the row has no time_s"),
    ],
)
def test_a_spoilt_log_is_refused_with_its_line_and_remedy(tmp_path, content, cause):
    (tmp_path / "log.csv").write_text(content)
    with pytest.raises(InputError, match=f"log.csv, {cause}.*restore or delete"):
        read_log(tmp_path)

"""The files in a folder's `plots` never show fewer readings than it holds."""

import os

import pytest

import controller
from tests.support.labs import small_lab


@pytest.mark.parametrize("ends_early", [False, True])
def test_a_resume_draws_them_again_or_removes_them(tmp_path, ends_early):
    def scan(stop_at, **options):
        def progress(done, total, title):
            if done >= stop_at:
                raise KeyboardInterrupt

        lab = small_lab(bench={"capture": False})
        controller.scan(lab, ["0x1", "0x2", "0x3", "0x4", "0x5"], tmp_path, dry_run=True, progress=progress, **options)

    with pytest.raises(KeyboardInterrupt):
        scan(3, report=False)
    controller.write_report(tmp_path, plots=False, plot_format="svg")
    earlier = {path: path.read_bytes() for path in (tmp_path / "plots").iterdir()}
    (own := tmp_path / "plots" / "mine.svg").write_text("mine")
    for path in (*earlier, own):
        os.utime(path, (0, 0))  # whatever the file system's resolution
    if ends_early:
        with pytest.raises(KeyboardInterrupt):
            scan(5, resume=True)
        assert not any(path.exists() for path in earlier)
    else:
        scan(99, resume=True)
        assert all(path.read_bytes() != content for path, content in earlier.items())
    assert earlier and own.read_text() == "mine"

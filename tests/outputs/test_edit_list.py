from pathlib import Path

import pytest

from rpca_cli.media.opening import open_source
from rpca_cli.outputs.edit_list import write_edit_list
from tests.footage import encode
from tests.squares import squares


@pytest.mark.parametrize(
    ("rate", "timecode", "mode", "times"),
    [
        (25, "10:00:59:20", "NON-DROP", "10:01:00:00 10:01:00:10 00:00:00:00 00:00:00:10"),
        (10, "00:00:01:02", "NON-DROP", "00:00:01:21 00:00:02:21 00:00:00:00 00:00:01:00"),
        (30000 / 1001, "01:00:59;20", "DROP", "01:00:59;25 01:01:00;07 00:00:00;00 00:00:00;10"),
        (30000 / 1001, "00:09:59;20", "DROP", "00:09:59;25 00:10:00;05 00:00:00;00 00:00:00;10"),
        (25, "23:59:59:15", "NON-DROP", "23:59:59:20 00:00:00:05 00:00:00:00 00:00:00:10"),
        (30000 / 1001, "23:59:59;28", "DROP", "00:00:00;03 00:00:00;13 00:00:00;00 00:00:00;10"),
    ],
)
def test_edits_count_from_the_cameras_timecode(rate, timecode, mode, times):
    path = encode(squares(20)[0], "a.mov", "-r", rate, "-timecode", timecode)
    source = open_source(path.rename("two\n002 lines.mov"))
    event = {"first_frame": 5, "last_frame": 14, "start": 5 / rate, "end": 15 / rate}
    write_edit_list(Path("out.edl"), source, [event])
    assert Path("out.edl").read_text().splitlines() == [
        f"TITLE: two 002 lines ({30 if rate == 10 else round(rate, 2)} fps)",
        f"FCM: {mode} FRAME",
        "",
        f"001  AX       V     C        {times}",
        "* FROM CLIP NAME: two 002 lines.mov",
    ]

"""`rpca batch` on up to 500 small clips, and against a shell loop."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measuring import RPCA, in_turns, print_rows
from rpca_cli.outputs.formats import Row
from rpca_cli.scenes import Scene, record

_BATCH = '"$0" batch in -o out --jobs 2'
_LOOP = 'for video in in/*; do "$0" separate "$video" -o "out/${video##*/}"; done'
_BROKEN_EVERY = 25


def measure(scratch: Path) -> Iterator[Row]:
    clips = [record(Scene(160, 120, 30, seed), scratch / str(seed)) for seed in range(7)]
    (scratch / "in").mkdir()
    for count, name, script, again in (
        (50, "a shell loop", _LOOP, False),
        (50, "`--jobs 2`", _BATCH, False),
        (150, "`--jobs 2`", _BATCH, False),
        (500, "`--jobs 2`", _BATCH, False),
        (500, "`--jobs 2`, run again", _BATCH, True),
    ):
        if not again:
            shutil.rmtree(scratch / "out", ignore_errors=True)
            for number in range(count):
                data = clips[number % len(clips)].read_bytes()
                kept = len(data) if number % _BROKEN_EVERY else 500
                (scratch / f"in/{number}.mp4").write_bytes(data[:kept])
        shell = partial(subprocess.run, cwd=scratch, capture_output=True, check=False)
        (timed,) = in_turns(partial(shell, ["sh", "-c", script, RPCA]), rounds=1)
        reports = [json.loads(p.read_bytes()) for p in scratch.glob("out/*/report.json")]
        yield {
            "clips": count,
            "run by": name,
            "whole results": sum(report["input"]["frames"] == 30 for report in reports),
            "errors": timed.result.stderr.count(b"error: "),
            "seconds": timed.seconds,
            "seconds a clip": timed.seconds / count,
        }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_rows(measure(Path(folder)))

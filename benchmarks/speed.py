"""Every speed figure beside its peer: `python -m benchmarks.speed DATA PEERS_PYTHON [ROW...]`

The environment's ROUNDS sets the number of runs.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import job_speed, recordings, solver_speed, stills, table_speed, video_speed
from benchmarks.measuring import print_rows
from rpca_cli.outputs.formats import Row


def rows(data: Path, python: Path, scratch: Path, chosen: list[str]) -> Iterator[Row]:
    peers = solver_speed.Peers(python, scratch)
    escalator, traffic = data / "formats/xvid_160x130.avi", data / "formats/traffic_720p.mp4"
    restaurant, highway = data / "clips/Bootstrap", data / "clips/highway"
    groups = {
        "convex": (escalator, solver_speed.convex(escalator, peers)),
        "factored": (escalator, solver_speed.factored(escalator, peers)),
        "synthetic": (python, solver_speed.synthetic(peers)),
        "iteration": (scratch, solver_speed.iteration()),
        "subsampled": (restaurant, solver_speed.subsampled(restaurant, scratch)),
        "tables": (scratch, table_speed.long_tables(scratch)),
        "jobs": (traffic, job_speed.whole_jobs(traffic, scratch)),
        "masks": (traffic, job_speed.masks_and_page(traffic, scratch)),
        "night": (data / recordings.NIGHT, recordings.night(data, python, scratch)),
        "long-night": (data / recordings.NIGHT, recordings.long_night(data, scratch)),
        "recordings": (data / "clips/office", recordings.others(data, python, scratch)),
        "split": (highway, recordings.split(data, scratch)),
        "length": (highway, video_speed.ten_times_over(highway, scratch)),
        "moving": (traffic, video_speed.moving_camera(traffic, scratch)),
        "photos": (scratch, stills.photos(scratch)),
        "published": (highway, video_speed.as_published(highway, scratch)),
        "start": (scratch, job_speed.start_up(scratch)),
    }
    for name in chosen or groups:
        needed, measured = groups[name]
        if needed.exists():
            yield from measured
        else:
            print(f"Skipping {name}: {needed} is missing.", file=sys.stderr)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_rows(rows(Path(sys.argv[1]), Path(sys.argv[2]), Path(folder), sys.argv[3:]))

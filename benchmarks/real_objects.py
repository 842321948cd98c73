"""Events and tracks on real footage, beside DVR-Scan, and trackpy given the same masks.

usage: python -m benchmarks.real_objects DATA PEERS_PYTHON events|tracks [CLIP...]
The scorers are DATA/bench/events.py and DATA/bench/tracks.py.
"""

import importlib
import itertools
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from pathlib import Path
from unittest import mock

import av
import numpy as np

from benchmarks.measuring import RPCA, print_rows, run, separate
from benchmarks.tanks import blobs
from rpca_cli.outputs.formats import Row

# The number of animals, where it is given.
TRACKED = {"pets2009_s2l1": None, "three_flies": 3, "fasttrack_fish": None, "ten_zebrafish": 10}
# trackpy gets its best result on each clip of these search ranges, in true lengths,
REACHES = (0.25, 0.5, 1.0)
# and of these memories, in frames.
MEMORIES = (3, 10, 25)
# In seconds: what DVR-Scan adds before and after an event.
DVR_SCAN_PADDING = (1.5, 2.0)


def dvr_scan(peers: str, is_padded: bool, video: np.ndarray, step: int, flags: list[str]):
    """For each frame, whether it is in an event. It stands in for the scorer's `in_events`."""
    rate = Fraction(25, step)
    options = []
    if flags:
        x, y, width, height = map(int, flags[1].split(","))
        options = ["-a", x, y, x + width, y, x + width, y + height, x, y + height]
    with tempfile.TemporaryDirectory() as folder:
        with av.open(f"{folder}/in.mp4", "w") as file:
            stream = file.add_stream("libx264", rate, {"crf": "16", "preset": "veryfast"})
            stream.height, stream.width = video.shape[1:3]
            for picture in video:
                file.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "bgr24")))
            file.mux(stream.encode())
        printed = run(peers, "-m", "dvr_scan", "-i", f"{folder}/in.mp4", "-so", "-q", *options)
    stamps = re.findall(r"(\d\d):(\d\d):(\d\d\.\d+)", printed)
    inside = np.zeros(len(video), bool)
    for first, stop in np.array(stamps, float).reshape(-1, 2, 3) @ (3600, 60, 1) * float(rate):
        # Padding that the clip's ends cut short is left on.
        if not is_padded and first > 1:
            first += DVR_SCAN_PADDING[0] * rate
        if not is_padded and stop < len(video) - 1:
            stop -= DVR_SCAN_PADDING[1] * rate
        inside[round(first) : round(stop) + 1] = True
    return inside


def events(data: Path, peers: str, names: list[str]) -> None:
    scorer = importlib.import_module("events")
    clips = [data / "clips" / name for name in names] or scorer.CLIPS
    os.environ["PATH"] = f"{Path(RPCA).parent}{os.pathsep}{os.environ['PATH']}"
    tools = {
        "rpca": scorer.in_events,
        "DVR-Scan": partial(dvr_scan, peers, True),
        "DVR-Scan, with its padding taken off": partial(dvr_scan, peers, False),
    }
    for tool, in_events in tools.items():
        with mock.patch.object(scorer, "in_events", in_events):
            found, false = scorer.table(clips)
        print(f"{tool}: found {np.mean(found):.3f}, worst {min(found):.3f}; ", end="")
        print(f"false {np.mean(false):.3f}\n", flush=True)


def tracks(data: Path, peers: str, names: list[str]) -> Iterator[Row]:
    score = importlib.import_module("tracks").score
    script = Path(__file__).with_name("peers") / "link.py"
    for name in names or TRACKED:
        truth = data / "tracks" / name / "gt.txt"
        length = np.median(np.loadtxt(truth, delimiter=",")[:, 4:6].max(axis=1))
        flags = ["--animals", TRACKED[name]] if TRACKED[name] else []
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch, "out")
            separate(truth.with_name("video.mp4"), out, "--outputs", "tracks,mask", *flags)
            ours, ids, true_ids = score(truth, out / "tracks_mot.txt")
            boxes = blobs(out / "mask.mkv")
            # Specks would each get an id, so trackpy is spared them.
            boxes = boxes[boxes[:, 4:6].max(axis=1) >= length / 4]
            np.savetxt(out / "boxes.txt", boxes, delimiter=",")
            theirs = []
            for reach, memory in itertools.product(REACHES, MEMORIES):
                run(peers, script, out / "boxes.txt", out / "linked.txt", reach * length, memory)
                theirs.append(score(truth, out / "linked.txt")[0])
        yield {"clip": name, "rpca": ours, "ids": ids, "true": true_ids, "trackpy": max(theirs)}


def main(data: str, peers: str, kind: str, *names: str) -> None:
    sys.path.insert(0, f"{data}/bench")
    if kind == "events":
        events(Path(data), peers, list(names))
    else:
        print_rows(tracks(Path(data), peers, list(names)))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""`--outputs still`: `python -m benchmarks.stills DATA [CHECKOUT OF AN EARLIER RELEASE]`"""

import os
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from benchmarks.burst import write_burst
from benchmarks.measuring import print_rows
from benchmarks.processes import FFMPEG, compared, cost_of, medians, separated
from rpca_cli.results.reports.tables import Row


def stains(still: Path, scene: np.ndarray) -> float:
    """The percentage of pixels off by over 20 grey levels, in the view of the still's camera."""
    found, true = (cv2.cvtColor(p, cv2.COLOR_BGR2GRAY) for p in (cv2.imread(str(still)), scene))
    motion = np.eye(2, 3, dtype=np.float32)
    for shrink in (16, 4):
        small = [
            cv2.resize(p, None, None, 1 / shrink, 1 / shrink, cv2.INTER_AREA) for p in (found, true)
        ]
        motion[:, 2] /= shrink
        motion = cv2.findTransformECC(*small, motion, cv2.MOTION_AFFINE)[1]
        motion[:, 2] *= shrink
    moved = cv2.warpAffine(
        true,
        motion,
        true.shape[::-1],
        None,
        cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR,
        cv2.BORDER_REFLECT,
    )
    return 100 * float(np.mean(cv2.absdiff(found, moved) > 20))


def rows(data: Path, before: Path | None, scratch: Path) -> Iterator[Row]:
    video, new, old = data / "formats/traffic_720p.mp4", scratch / "new", scratch / "old"
    still, decoding = medians(
        partial(separated, video, new, "--outputs", "still"),
        partial(cost_of, *FFMPEG, "-i", video, "-an", "-f", "null", "-"),
    )
    yield compared(f"a still of {video.name}", still, "ffmpeg decoding it", decoding) | {
        "notes": ""
    }

    scene = write_burst(scratch / "burst")
    burst = partial(separated, scratch / "burst")
    earlier = {"cwd": before, "env": os.environ | {"PYTHONPATH": str(before)}} if before else {}
    roomy = partial(burst, old, "--fps", 25, "--max-memory", "10G", **earlier)
    still, *others = medians(
        partial(burst, new, "--fps", 25, "--outputs", "still", "--max-memory", "2G"),
        roomy,
        partial(roomy, "--outputs", "background"),
    )
    shares = " / ".join(f"{stains(out / 'background.png', scene):.2f}%" for out in (new, old))
    for outputs, other in zip(("the defaults", "`--outputs background`"), others, strict=True):
        against = outputs + (", earlier release" if before else "")
        row = compared("a still of nine photos, 24 MP", still, against, other)
        yield row | {"notes": f"stains {shares}"}


if __name__ == "__main__":
    data, *before = (Path(word).absolute() for word in sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        print_rows(rows(data, before[0] if before else None, Path(scratch)))

"""A still from a burst of large photos."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from benchmarks.burst import write_burst
from benchmarks.measuring import in_turns, mebibytes, separate, versus
from rpca_cli.outputs.formats import Row


def error_pixels(still: Path, scene: np.ndarray) -> float:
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


def photos(scratch: Path) -> Iterator[Row]:
    folders, scene = (scratch / "out", scratch / "whole"), write_burst(scratch / "burst")
    burst = partial(separate, scratch / "burst")
    still, whole = in_turns(
        partial(burst, folders[0], "--fps", 25, "--outputs", "still", "--max-memory", "2G"),
        partial(burst, folders[1], "--fps", 25, "--max-memory", "10G"),
        rounds=3,
    )
    shares = " and ".join(f"{error_pixels(out / 'background.png', scene):.2f}%" for out in folders)
    notes = f"error pixels {shares}; {mebibytes(still.result)} MiB"
    yield versus(
        "a still of nine photos, 24 megapixels", still, "the default outputs", whole, notes
    )

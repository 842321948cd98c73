"""Remakes the manual's pictures from the generated samples: `python -m benchmarks.pictures`"""

import itertools
import tempfile
from pathlib import Path

import av
import cv2
import numpy as np

from rpca_cli import separate
from rpca_cli.media.frames import Pixels

_ROOT, _GAP = Path(__file__).parents[1], 4


def frame_of(video: Path, number: int) -> Pixels:
    with av.open(str(video)) as container:
        frame = next(itertools.islice(container.decode(video=0), number, None))
        return frame.to_ndarray(format="bgr24")


def picture_of(sample: str, number: int, folder: Path) -> Pixels:
    """Input, background and foreground in a row, and under them the panorama, if there is one."""
    video = _ROOT / "sample_videos" / sample / "video.mp4"
    separate(video, folder)
    videos = video, folder / "background.mp4", folder / "foreground.mp4"
    row = np.hstack([_framed(frame_of(each, number)) for each in videos])
    if not (folder / "panorama.png").exists():
        return row
    panorama = cv2.imread(str(folder / "panorama.png"), cv2.IMREAD_UNCHANGED)
    shown = _framed(np.where(panorama[..., 3:] > 0, panorama[..., :3], np.uint8(255)))
    spare = row.shape[1] - shown.shape[1]
    sides = (0, 0), (spare // 2, spare - spare // 2), (0, 0)
    return np.vstack([row, np.pad(shown, sides, constant_values=255)])


def _framed(picture: Pixels) -> Pixels:
    return np.pad(picture, ((_GAP, _GAP), (_GAP, _GAP), (0, 0)), constant_values=255)


if __name__ == "__main__":
    for name, sample, number in (("example", "street", 50), ("moving", "panning", 30)):
        with tempfile.TemporaryDirectory() as scratch:
            picture = picture_of(sample, number, Path(scratch))
        cv2.imwrite(str(_ROOT / f"docs/{name}.png"), picture, [cv2.IMWRITE_PNG_COMPRESSION, 9])

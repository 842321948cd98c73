"""Remakes the manual's pictures from generated footage: `python -m benchmarks.pictures [NAME]...`

The names are those of PICTURES. `review` needs chromium on the PATH.
"""

import itertools
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import av
import cv2
import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.mattes import H264, filmed
from benchmarks.takes import Take
from rpca_cli import separate
from rpca_cli.media.frames import Pixels
from rpca_cli.scenes import Scene, Walker, record

_ROOT, _GAP = Path(__file__).parents[1], 4
_COATS = (190, 44, 52), (36, 96, 176), (232, 180, 40), (40, 130, 90), (120, 60, 160), (230, 110, 40)
_NO_NETWORK = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
_PAGE_WIDTH = 1000
# The head and the waving hand, in a take of 640 x 360.
_BUST = np.s_[10:250, 190:510]


def frame_of(video: Path, number: int, layout: str = "bgr24") -> Pixels:
    with av.open(str(video)) as container:
        frame = next(itertools.islice(container.decode(video=0), number, None))
        return frame.to_ndarray(format=layout)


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


def review_page(folder: Path) -> Pixels:
    """The top of report.html for a street that people cross in turn, with two events kept."""
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if chromium is None:
        sys.exit("The picture of the review page needs chromium on the PATH.")
    walkers = tuple(map(_visitor, range(len(_COATS))))
    video = record(Scene(480, 270, 120 * len(walkers), seed=3, walkers=walkers), folder / "made")
    separate(video.rename(folder / "street.mp4"), folder / "review", outputs="clips,html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_NO_NETWORK)
        page = browser.new_page(offline=True, viewport={"width": _PAGE_WIDTH, "height": 1200})
        page.goto((folder / "review/report.html").as_uri())
        for event in (1, 3):
            page.check(f"#events li:nth-child({event}) input")
        page.click("#events li:nth-child(3) button")
        page.wait_for_function("byId('event-video').currentTime > 1.2")
        page.evaluate("byId('event-video').pause()")
        # Further down, the page gives its command, which has this machine's paths.
        bottom = page.evaluate("byId('review').getBoundingClientRect().bottom")
        shot = page.screenshot(clip={"x": 0, "y": 0, "width": _PAGE_WIDTH, "height": bottom + 16})
        browser.close()
    return cv2.imdecode(np.frombuffer(shot, np.uint8), cv2.IMREAD_COLOR)


def _visitor(turn: int) -> Walker:
    start, end = ((turn + share) / len(_COATS) for share in (0.2, 0.75))
    places = (1.1, -0.1) if turn % 2 else (-0.1, 1.1)
    nearness = (1.0, 0.2, 0.7, 0.0, 0.5, 0.85)[turn]
    path = (start, places[0]), (end, places[1])
    return Walker(path, 0.64 + 0.3 * nearness, 0.26 + 0.24 * nearness, _COATS[turn])


def matte(folder: Path) -> Pixels:
    """A frame, its matte, and the ProRes file's picture laid over another ground."""
    take, video = Take(hairs=500, speed=8, seed=101), folder / "take.mkv"
    filmed(take, H264, video)
    separate(video, folder / "cut", outputs="matte,prores")
    number = take.empty_frames + take.frames // 2
    frame, soft = (frame_of(each, number)[_BUST] for each in (video, folder / "cut/matte.mkv"))
    subject = frame_of(folder / "cut/foreground_prores.mov", number, "bgra")[_BUST]
    alpha = subject[..., 3:] / 255
    ground = np.linspace((150, 90, 30), (190, 215, 250), len(frame))[:, None]
    laid = (alpha * subject[..., :3] + (1 - alpha) * ground).round().astype(np.uint8)
    return np.hstack([_framed(each) for each in (frame, soft, laid)])


def _framed(picture: Pixels) -> Pixels:
    return np.pad(picture, ((_GAP, _GAP), (_GAP, _GAP), (0, 0)), constant_values=255)


PICTURES: dict[str, Callable[[Path], Pixels]] = {
    "example": partial(picture_of, "street", 50),
    "moving": partial(picture_of, "panning", 30),
    "review": review_page,
    "matte": matte,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PICTURES):
        sys.exit(f"{__doc__}{', '.join(PICTURES)}")
    for name in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as scratch:
            picture = PICTURES[name](Path(scratch))
        cv2.imwrite(str(_ROOT / f"docs/{name}.png"), picture, [cv2.IMWRITE_PNG_COMPRESSION, 9])

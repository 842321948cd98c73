"""The files that a separation streams its frames into."""

import contextlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import av
import numpy as np

from rpca_cli.media.frames import FrameFormat, Pixels
from rpca_cli.media.writing import CRF, Encoding, open_writer
from rpca_cli.pipeline.queues import WriterThread
from rpca_cli.results.ownership import CLIPS
from rpca_cli.results.staging import REPORT
from rpca_cli.results.views import view
from rpca_cli.separation.rendering import Separated
from rpca_cli.settings.video import Settings
from rpca_cli.stopwatch import Stopwatch

VIDEOS = ("background", "foreground", "mask", "overlay", "side-by-side", "residual", "alpha")
BACKGROUND_PICTURE = "background.png"
FILE_NAMES = {
    "html": "report.html",
    "frames": "frames.csv",
    "events": "events.json",
    "factors": "factors.npz",
    "edl": "events.edl",
    "boxes": "boxes.csv",
}
FACTORS_VERSION = 1
# A background hardly changes, so finer quantising costs few bytes.
_PLAIN_QP = {"background": 14, "foreground": 23}


def video_files(settings: Settings, kind: FrameFormat) -> dict[str, str]:
    """Each video's file name, and the view that it shows."""
    files = {}
    for name in (name for name in settings.outputs if name in VIDEOS):
        if name == "alpha":
            files["foreground_alpha.mov"] = name
            continue
        files[name + (".mkv" if settings.lossless or name == "mask" else ".mp4")] = name
        if (
            settings.lossless
            and kind.bits == 32
            and name in ("background", "foreground", "residual")
        ):
            files[f"{name}.tif"] = name
    return files


def planned_files(settings: Settings, kind: FrameFormat) -> list[str]:
    picture = [BACKGROUND_PICTURE] if writes_picture(settings) else []
    others = [FILE_NAMES[name] for name in settings.outputs if name in FILE_NAMES]
    return [*video_files(settings, kind), *picture, *others, REPORT]


def reserved_names(settings: Settings, kind: FrameFormat) -> list[str]:
    """With the clips' folder, whose files are named only when the events are known."""
    return [*planned_files(settings, kind), *([CLIPS] if "clips" in settings.outputs else [])]


def writes_picture(settings: Settings) -> bool:
    return "background" in settings.outputs or "still" in settings.outputs


def needs_outlines(settings: Settings) -> bool:
    """Events need only know where things are."""
    return not set(settings.outputs) <= {"events", "clips", "edl"}


def needs_every_frame(settings: Settings) -> bool:
    return not set(settings.outputs) <= {"events", "clips", "edl", "frames", "mask", "html"}


def needs_background(settings: Settings) -> bool:
    showing = {"background", "side-by-side", "residual", "html"}
    return bool(showing.intersection(settings.outputs))


@contextlib.contextmanager
def as_os_errors() -> Iterator[None]:
    """PyAV has classes of its own for some system errors, a full disk among them."""
    try:
        yield
    except av.FFmpegError as error:
        raise OSError(error.errno, error.strerror) from None


class VideoOutputs:
    """Draws and encodes each video on a thread of its own."""

    def __init__(
        self,
        folder: Path,
        settings: Settings,
        kind: FrameFormat,
        stopwatch: Stopwatch,
        depth: int,
        threads: int,
        endless: bool = False,
    ) -> None:
        self._stopwatch = stopwatch
        self._writers = []
        self._queues: list[WriterThread[Separated]] = []
        with contextlib.ExitStack() as cleanup, as_os_errors():
            for file, name in video_files(settings, kind).items():
                shown = view(name, kind, settings.lossless)
                encoding = Encoding(
                    threads, CRF, _PLAIN_QP.get(name), endless, settings.even, name == "mask"
                )
                writer = open_writer(folder / file, shown.format, encoding)
                cleanup.callback(writer.abandon)

                def encode(frame: Separated, writer: Any = writer, draw: Any = shown.draw) -> None:
                    with stopwatch.stage("encode"), as_os_errors():
                        writer.write(draw(frame), frame.timing)

                self._writers.append(writer)
                self._queues.append(WriterThread(encode, depth))
                cleanup.callback(self._queues[-1].stop)
            self._cleanup = cleanup.pop_all()

    def put(self, frame: Separated) -> None:
        for queue in self._queues:
            queue.put(frame)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with self._cleanup:
            if error is None:
                for queue, writer in zip(self._queues, self._writers, strict=True):
                    queue.drain()
                    with self._stopwatch.stage("encode"), as_os_errors():
                        writer.finish()


def factor_names(window: int) -> tuple[str, str]:
    return (f"left_{window}", f"right_{window}") if window else ("left", "right")


def append_factors(path: Path, kind: FrameFormat, window: int, left: Pixels, right: Pixels) -> None:
    if window == 0:
        planes = "grey" if kind.channels == 1 else "rgb" if kind.is_rgb else "ycbcr"
        header = {
            "factors_version": FACTORS_VERSION,
            "planes": planes,
            "plane_shapes": kind.plane_shapes,
        }
        append_arrays(path, {"header": np.array(json.dumps(header))})
    append_arrays(path, dict(zip(factor_names(window), (left, right), strict=True)))


def append_arrays(path: Path, arrays: dict[str, Pixels]) -> None:
    with zipfile.ZipFile(path, "a") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)

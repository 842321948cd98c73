"""The page's viewer: input, background and foreground side by side, at a moment of choice.

The viewer seeks in the three videos if the browser can play them all. For when it cannot, the
page holds small pictures of a few evenly spaced frames, which are called moments here.
"""

import json
import math
from collections.abc import Iterable
from typing import Any

from rpca_cli.media.frames import Timing
from rpca_cli.media.images.pictures import preview_jpeg
from rpca_cli.outputs.review import data_url, link_to_input
from rpca_cli.outputs.sink import Report, Run
from rpca_cli.outputs.videos import view
from rpca_cli.pipeline.results import FrameResult
from rpca_cli.separation.images import spread_out
from rpca_cli.settings.video import Settings

PANES = ("input", "background", "foreground")
_MOST_MOMENTS = 24
# These are shown only if a video turns out not to play, so few are worth their time.
_MOST_BESIDE_VIDEOS = 6
_LEAST_SPACING_FRAMES = 5
_PICTURE_SIDE_PIXELS = 400

# A frame's number and time, and under `pictures` a data URL for each of `PANES`.
Moment = dict[str, Any]


class Moments:
    """Keeps pictures of a few evenly spaced frames.

    Args:
        run: The job.
        settings: Its options.
    """

    def __init__(self, run: Run, settings: Settings) -> None:
        self._views = [view(name, run.format, plain=settings.plain) for name in PANES]
        has_videos = {"background", "foreground"} <= set(settings.outputs) and not settings.lossless
        is_seekable = has_videos and link_to_input(run) is not None
        self._most = _MOST_BESIDE_VIDEOS if is_seekable else _MOST_MOMENTS
        spacing = math.ceil(run.expected_frames / self._most)
        self._spacing = max(_LEAST_SPACING_FRAMES, spacing)
        self._frames_seen = 0
        self.kept: list[Moment] = []

    def add_frame(self, result: FrameResult) -> None:
        is_due = self._frames_seen % self._spacing == 0
        self._frames_seen += 1
        if not is_due:
            return
        pictures = [
            data_url(preview_jpeg(draw(result), layout, _PICTURE_SIDE_PIXELS))
            for layout, draw in self._views
        ]
        self.kept.append(moment_at(result.timing) | {"pictures": pictures})
        if len(self.kept) > self._most:
            # The input is longer than expected.
            self.kept = self.kept[::2]
            self._spacing *= 2


def moment_at(timing: Timing) -> Moment:
    """A frame's number and time."""
    return {"frame": timing.number, "time": float(timing.time)}


def joined_moments(parts: Iterable[bytes]) -> list[Moment]:
    """An even choice of the moments of a video that a cluster did in parts, each a JSON list."""
    moments = [moment for part in parts for moment in json.loads(part)]
    return [moments[index] for index in spread_out(len(moments), _MOST_MOMENTS)]


def viewer_data(run: Run, report: Report, moments: list[Moment], busiest: Moment) -> dict[str, Any]:
    """What the viewer's script needs. It opens at `busiest`, the frame with most foreground."""
    start = report["input"]["start_time"]
    original = link_to_input(run)
    videos = []
    if original and {"background.mp4", "foreground.mp4"} <= set(report["files"]):
        # Each has the time at which it shows the first frame that was separated.
        videos = [[original, start], ["background.mp4", 0], ["foreground.mp4", 0]]
    facts = ("first_frame", "frames", "start_time", "duration", "fps")
    return {name: report["input"][name] for name in facts} | {
        "moments": moments,
        "busiest": busiest,
        "videos": videos,
    }

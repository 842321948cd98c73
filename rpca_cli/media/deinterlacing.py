"""Makes whole pictures of interlaced frames."""

import itertools
from collections import deque
from collections.abc import Iterator

import av
from av.video.reformatter import VideoReformatter

from rpca_cli.media import av_frames
from rpca_cli.media.decoding import Decoded
from rpca_cli.media.frames import FrameFormat


def deinterlaced(decoded: Iterator[Decoded], stored: FrameFormat) -> Iterator[Decoded]:
    """One frame out for each frame in, with the input's timestamps."""
    layout, reformatter = av_frames.pixel_format(stored), VideoReformatter()
    graph = av_frames.filter_graph(stored, layout, "yadif", "mode=send_frame")
    waiting: deque[Decoded] = deque()
    for item in itertools.chain(decoded, [None]):
        if item is not None:
            waiting.append(item)
        graph.push(item and av_frames.conform(item.frame, stored, reformatter))
        while waiting:
            try:
                frame = graph.vpull()
            except (av.BlockingIOError, av.EOFError):
                break
            original = waiting.popleft()
            frame.pts, frame.duration = original.frame.pts, original.frame.duration
            yield original._replace(frame=frame)
    yield from waiting

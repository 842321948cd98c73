"""Puts videos end to end without encoding them again."""

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

from rpca_cli.media.decoding import open_container
from rpca_cli.media.writing import open_output
from rpca_cli.signals import stop_if_told


def join_videos(parts: Sequence[Path], starts: Sequence[Fraction], target: Path) -> None:
    """`parts` were written alike by our writers; each is moved to its time in `starts`."""
    if target.suffix == ".tif":
        _join_stacks(parts, target)
        return
    with open_output(target) as output:
        joined: Any = None
        for part, start in zip(parts, starts, strict=True):
            with open_container(part) as container:
                stream: Any = container.streams.video[0]
                if joined is None:
                    joined = output.add_stream_from_template(stream, opaque=True)
                    joined.time_base = stream.time_base
                shift = round(start / stream.time_base)
                for packet in container.demux(stream):
                    stop_if_told()
                    if packet.size:
                        packet.pts = packet.dts = packet.pts + shift
                        packet.stream = joined
                        output.mux(packet)


def _join_stacks(parts: Sequence[Path], target: Path) -> None:
    import tifffile

    with tifffile.TiffWriter(target, bigtiff=True) as output:
        for part in parts:
            with tifffile.TiffFile(part) as file:
                photometric = file.pages.first.photometric
                for page in file.pages:
                    stop_if_told()
                    output.write(page.asarray(), photometric=photometric, contiguous=True)

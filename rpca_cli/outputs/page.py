"""Self-contained HTML pages: report.html and a batch's index. Templates escape what they get."""

import base64
import contextlib
import functools
import hashlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

import jinja2
import numpy as np

from rpca_cli.media.frames import Image
from rpca_cli.media.images.pictures import preview_jpeg
from rpca_cli.objects.events import Event
from rpca_cli.objects.verdicts import Mover
from rpca_cli.outputs.formats import plain_values, shown, to_json
from rpca_cli.outputs.gallery import Gallery, JoinedGallery
from rpca_cli.outputs.moments import PANES, Moments, joined_moments, moment_at, viewer_data
from rpca_cli.outputs.paths import path_figure
from rpca_cli.outputs.report import MOST_COMPONENTS
from rpca_cli.outputs.rerun import rerun
from rpca_cli.outputs.review import CSV_COLUMNS, best_picture, cards_for, data_url, link_to
from rpca_cli.outputs.sink import Findings, PartResult, Sink
from rpca_cli.outputs.videos import view
from rpca_cli.pipeline.results import FrameResult, WindowResult

# The drawing area of a chart, in the units of its viewBox.
_WIDTH, _HEIGHT = 1000, 100
# In pixels: the longer sides of pictures.
_PREVIEW_SIDE, _COMPONENT_SIDE, _THUMBNAIL_SIDE = 960, 320, 240
_OUTPUTS_ABOUT_OBJECTS = frozenset({"events", "clips", "edl", "boxes", "tracks"})
# The keys of the viewer's JSON among the findings' pictures, with which it goes from part to join.
_MOMENTS = "moments"
_BUSIEST = "busiest"


class PageSink(Sink):
    """It leads with what was asked for: the three panes of the viewer, or the events."""

    file, turn, can_join = "report.html", 3, True

    @property
    def _events_lead(self) -> bool:
        asked = set(self.settings.outputs) - {"html", "frames"}
        return bool(asked) and asked <= _OUTPUTS_ABOUT_OBJECTS

    def open(self) -> None:
        self._moments = Moments(self.run, self.settings)
        # A scan decodes few frames, and needs the background of only the busiest.
        self._keeps_moments = not (self._events_lead or self.settings.quick)
        self._busiest: FrameResult | None = None
        self._components: list[Image] = []
        self._gallery = Gallery(self.run.format)

    def open_join(self, parts: Sequence[PartResult]) -> None:
        self._gallery = JoinedGallery(self.run.format, (part.notes["pictures"] for part in parts))

    def on_movers(self, event: Event, number: int, movers: Sequence[Mover]) -> None:
        self._gallery.add(event, number, movers)

    def on_event(self, event: Event, is_kept: bool) -> None:
        self._gallery.end(event, is_kept)

    def on_frame(self, result: FrameResult) -> None:
        self._gallery.see(result)
        if self._keeps_moments:
            self._moments.add_frame(result)
        if self._busiest is None or result.fraction > self._busiest.fraction:
            self._busiest = result

    def on_window(self, window: WindowResult) -> None:
        if window.is_main and not window.model.is_moving:
            count = min(window.model.summary.rank, MOST_COMPONENTS)
            self._components = window.model.component_pictures(count)

    def close(self, findings: Findings) -> None:
        assert self._busiest is not None
        for name in ("input", "background", "foreground", "overlay"):
            layout, draw = view(name, self.run.format, plain=self.settings.plain)
            drawn = draw(self._busiest), layout
            findings.pictures[name] = preview_jpeg(*drawn, _PREVIEW_SIDE)
        findings.pictures["thumbnail"] = preview_jpeg(*drawn, _THUMBNAIL_SIDE)
        findings.pictures[_BUSIEST] = json.dumps(moment_at(self._busiest.timing)).encode()
        findings.pictures[_MOMENTS] = json.dumps(self._moments.kept).encode()
        if self.run.is_part:
            findings.pictures |= self._gallery.for_join()
        for index, component in enumerate(self._components):
            height, width = component.shape
            grey = self.run.format.as_mask().resized(width, height)
            luma = component.ravel()
            shares = luma / (np.quantile(np.abs(luma[::7]), 0.995) + 1e-9)
            # After the first component, mid-grey is zero.
            levels = (
                (127.5 + 127.5 * shares if index else 255 * shares).clip(0, 255).astype(np.uint8)
            )
            findings.pictures[f"component {index + 1}"] = preview_jpeg(
                levels, grey, _COMPONENT_SIDE
            )

    def join(self, parts: Sequence[PartResult], findings: Findings) -> None:
        lists = (base64.b64decode(part.notes["pictures"][_MOMENTS]) for part in parts)
        findings.pictures[_MOMENTS] = json.dumps(joined_moments(lists)).encode()

    def summarise(self, findings: Findings) -> None:
        run, gallery, layout = self.run, self._gallery, self.run.format
        cards = cards_for(run, findings, findings.events, gallery)
        dismissed = cards_for(run, findings, findings.dismissed, gallery)
        if best := best_picture(cards, layout, _THUMBNAIL_SIDE):
            findings.pictures["thumbnail"] = best
        script = rerun(run.inputs, run.folder.parent, self.settings) | {
            "size": [run.source.format.width, run.source.format.height],
            "cells": gallery.cells,
            "columns": CSV_COLUMNS,
            "events": [card["script"] for card in cards + dismissed],
        }
        # The browser remembers the marks under this, so they serve no other list of events.
        rows = to_json([each["row"] for each in script["events"]], None)
        script["key"] = f"rpca {hashlib.sha256(rows.encode()).hexdigest()}"
        moments, busiest = (json.loads(findings.pictures[key]) for key in (_MOMENTS, _BUSIEST))
        write_report_page(
            self.path,
            findings,
            viewer=viewer_data(run, findings.report, moments, busiest),
            events_lead=self._events_lead,
            cards=cards,
            dismissed=dismissed,
            **path_figure(findings.paths, run.source.format, self.settings.calibrate),
            script=plain_values(script),
            heat=data_url(gallery.heat_png(), "png"),
            aspect=round(float(layout.width * layout.pixel_aspect / layout.height), 4),
        )


class _QuietCache(jinja2.FileSystemBytecodeCache):
    """Compiling the templates is a twentieth of a short run. A cache that fails is passed over."""

    @classmethod
    def made(cls) -> "_QuietCache | None":
        try:
            return cls()
        except (OSError, RuntimeError):
            return None

    def load_bytecode(self, bucket: Any) -> None:
        with contextlib.suppress(Exception):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Any) -> None:
        with contextlib.suppress(OSError):
            super().dump_bytecode(bucket)


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        bytecode_cache=_QuietCache.made(),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters.update(
        shown=shown,
        jpeg=data_url,
        link=link_to,
        clock=_clock,
        file_name=lambda path: PurePath(path).name,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment


def _clock(seconds: float) -> str:
    minutes, tenths = divmod(max(0, round(10 * seconds)), 600)
    return f"{minutes // 60}:{minutes % 60:02}:{tenths / 10:04.1f}"


def write_page(path: Path, template: str, **values: Any) -> None:
    page = _templates().get_template(template).render(**values)
    path.write_text(page, encoding="utf-8", errors="replace")


def write_report_page(path: Path, findings: Findings, **review: Any) -> None:
    report, pictures = findings.report, findings.pictures
    start, duration = report["input"]["start_time"], report["input"]["duration"]
    peak = report["motion"]["peak_fraction"] or 1.0
    heights = [((time - start) / duration, fraction / peak) for time, fraction in findings.curve]
    changes = [math.log10(max(line["change"] or 0, 1e-12)) for line in report["history"]]
    low, high = math.floor(min(changes, default=0)), math.floor(max(changes, default=0)) + 1
    steps = [
        (i / max(1, len(changes) - 1), (c - low) / (high - low)) for i, c in enumerate(changes)
    ]
    write_page(
        path,
        "report.html",
        report=report,
        name=PurePath(report["input"]["path"]).name,
        pictures=pictures,
        panes=PANES,
        total_seconds=sum(report["phases"].values()),
        files=[name for name in report["files"] if "/" not in name],
        videos=[name for name in report["files"] if name.endswith(".mp4") and "/" not in name],
        motion=_points([(0, 0), *heights, (1, heights[-1][1]), (1, 0)]),
        convergence=_points(steps),
        decades=(low, high),
        components=_components(report.get("components"), pictures),
        **review,
    )


def _components(summary: Mapping[str, Any] | None, pictures: Mapping[str, bytes]) -> list[Any]:
    shown = []
    for index, weights in enumerate(summary["weights"] if summary else [], 1):
        low, high, last = min(weights), max(weights), max(1, len(weights) - 1)
        # A weight that holds within a grey level is drawn flat.
        middle, span = (low + high) / 2, max(high - low, 1.0)
        curve = [(at / last, 0.5 + (weight - middle) / span) for at, weight in enumerate(weights)]
        picture = pictures[f"component {index}"]
        shown.append({"picture": picture, "curve": _points(curve), "low": low, "high": high})
    return shown


def write_index_page(
    path: Path, rows: Sequence[Mapping[str, Any]], has_animals: bool = False
) -> None:
    """Each row is a line of a batch's summary, with its `thumbnail` and the `page` to link to."""
    write_page(path, "index.html", rows=rows, has_animals=has_animals)


def thumbnail_of(page: Path) -> bytes | None:
    """The small picture that a report page has as its icon."""
    with page.open("rb") as file:
        icon = re.search(
            rb'rel="icon" href="data:image/jpeg;base64,([\w+/=]+)"', file.read(1 << 16)
        )
    return base64.b64decode(icon[1]) if icon else None


def _points(fractions: Sequence[tuple[float, float]]) -> str:
    return " ".join(f"{x * _WIDTH:.1f},{(1 - y) * _HEIGHT:.1f}" for x, y in fractions)

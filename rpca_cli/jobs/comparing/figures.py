"""A comparison's figures and its page."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from rpca_cli.jobs.comparing.contenders import label_of
from rpca_cli.jobs.comparing.table import Outcome, overall_means
from rpca_cli.media.frames import Image
from rpca_cli.outputs.formats import Row
from rpca_cli.outputs.page import write_page
from rpca_cli.outputs.plots import LabelledPoint, Picture, Scatter, write_figure, write_scatters
from rpca_cli.outputs.review import data_url

_QUALITIES = {
    "f_measure": "F-measure (higher is better)",
    "mean_error": "background error, grey levels (lower is better)",
}
_TIMES = {
    "solve_seconds": "seconds in the solver",
    "seconds": "seconds to read, solve and mask",
}


def write_sheet(path: Path, outcomes: Sequence[Outcome]) -> None:
    """Write to `path` the backgrounds of one sequence's `outcomes`, over their masks."""
    results = {outcome.label: outcome.result for outcome in outcomes if outcome.result}
    first = next(iter(results.values()))
    frame = _decoded(first.pictures["input"])
    backgrounds = [Picture("input", frame)]
    masks = [Picture("", frame)]
    for label, result in results.items():
        score = result.measured.get("f_measure")
        title = "" if score is None else f"F = {score:.3f}"
        backgrounds.append(Picture(label, _decoded(result.pictures["background"])))
        masks.append(Picture(title, _decoded(result.pictures["mask"])))
    write_figure(path, [*backgrounds, *masks], f"Frame {first.shown_frame}", len(masks))


def _decoded(jpeg: bytes) -> Image:
    picture = cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR)
    assert picture is not None
    return picture[..., ::-1]


def write_plot(path: Path, means: Sequence[Row]) -> bool:
    """Plot quality against time at `path`, from the `means`. False if no quality is known."""
    plots = []
    for quality, quality_title in _QUALITIES.items():
        scored = [row for row in overall_means(means) if row[quality] is not None]
        if not scored:
            continue
        for time, time_title in _TIMES.items():
            series: dict[str, list[LabelledPoint]] = defaultdict(list)
            for row in scored:
                share = label_of("", row["subsample"]).strip()
                series[row["method"]].append(LabelledPoint(row[time], row[quality], share))
            plots.append(Scatter(time_title, quality_title, series))
    if plots:
        write_scatters(path, plots, columns=len(_TIMES))
    return bool(plots)


def write_comparison_page(
    path: Path,
    report: Mapping[str, Any],
    sequences: Sequence[Sequence[Outcome]],
    plot: Path | None,
) -> None:
    """Write a comparison's report.html.

    Args:
        path: The page.
        report: The contents of report.json.
        sequences: For each, its outcomes, in the order of the report's rows.
        plot: The picture of quality against time, if there is one.
    """
    rows = iter(report["rows"])
    sections = []
    for outcomes in sequences:
        results = [outcome.result for outcome in outcomes if outcome.result]
        sections.append(
            {
                "name": outcomes[0].trial.footage.name,
                "rows": [next(rows) for _ in outcomes],
                "results": [outcome.result for outcome in outcomes],
                "first": results[0] if results else None,
            }
        )
    write_page(
        path,
        "comparison.html",
        report=report,
        name=Path(report["input"]["path"]).absolute().name,
        sections=sections,
        overall=overall_means(report["means"]),
        plot=None if plot is None else data_url(plot.read_bytes(), "png"),
        label_of=label_of,
    )

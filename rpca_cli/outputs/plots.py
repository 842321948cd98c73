"""Figures of curves, points, heat maps and pictures. Matplotlib loads only when one is drawn."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

_MARKERS = "osD^vPX<>*h"
_SCATTER_INCHES = (5.0, 3.9)
_LEGEND_INCHES = 1.7


class Curves(NamedTuple):
    """The vertical axis is logarithmic."""

    title: str
    x_label: str
    y_label: str
    curves: Mapping[str, tuple[Sequence[float], Sequence[float]]]
    log_x: bool = False

    def draw(self, axes: Any) -> None:
        for label, (xs, ys) in self.curves.items():
            axes.semilogy(xs, ys, label=label, marker="." if len(xs) < 12 else None)
        axes.set(xlabel=self.x_label, ylabel=self.y_label, xscale="log" if self.log_x else "linear")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.legend(fontsize="x-small")
        axes.grid(alpha=0.3)


class Heatmap(NamedTuple):
    """Values in 0-1 on a square grid."""

    title: str
    x_label: str
    y_label: str
    ticks: Sequence[float]
    values: Any

    def draw(self, axes: Any) -> None:
        axes.pcolormesh(self.ticks, self.ticks, self.values, cmap="gray", vmin=0, vmax=1)
        axes.set(xlabel=self.x_label, ylabel=self.y_label, xticks=self.ticks, yticks=self.ticks)


class Picture(NamedTuple):
    title: str
    pixels: Any

    def draw(self, axes: Any) -> None:
        axes.imshow(self.pixels, cmap="gray", vmin=0, vmax=255)
        axes.set_axis_off()


Panel = Curves | Heatmap | Picture


def write_figure(path: Path, panels: Sequence[Panel], caption: str, columns: int = 3) -> None:
    from matplotlib.figure import Figure

    columns = min(columns, len(panels))
    rows = math.ceil(len(panels) / columns)
    width = max(6.0, (4.2 if columns <= 4 else 2.6) * columns)
    figure = Figure(
        figsize=(width, (3.3 if columns <= 4 else 2.3) * rows + 0.7), layout="constrained"
    )
    for index, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.set_title(panel.title, fontsize="medium", parse_math=False)
        panel.draw(axes)
    figure.suptitle(textwrap.fill(caption, int(12 * width)), fontsize="medium", parse_math=False)
    figure.savefig(path, dpi=90)


class LabelledPoint(NamedTuple):
    x: float
    y: float
    label: str


class Scatter(NamedTuple):
    """Named series of points, each joined by a line. The horizontal axis is logarithmic."""

    x_label: str
    y_label: str
    series: Mapping[str, Sequence[LabelledPoint]]

    def draw(self, axes: Any) -> None:
        from matplotlib.ticker import LogLocator, NullFormatter

        for index, points in enumerate(self.series.values()):
            xs = [point.x for point in points]
            ys = [point.y for point in points]
            (line,) = axes.plot(xs, ys, marker=_MARKERS[index % len(_MARKERS)], linewidth=1)
            for point in points:
                axes.annotate(
                    point.label,
                    (point.x, point.y),
                    xytext=(4, 4),
                    textcoords="offset points",
                    fontsize="x-small",
                    color=line.get_color(),
                )
        axes.set(xlabel=self.x_label, ylabel=self.y_label, xscale="log")
        axes.margins(0.1)
        low, high = axes.get_xlim()
        # Ticks at the powers of ten alone would leave a short axis without numbers.
        multiples = (1,) if high / low > 300 else (1, 2, 5)
        axes.xaxis.set_major_locator(LogLocator(subs=multiples))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)


def write_scatters(path: Path, plots: Sequence[Scatter], columns: int) -> None:
    """Write a grid of plots with one legend.

    Args:
        path: The picture's file.
        plots: They have the same series, in the same order.
        columns: How many go in a row.
    """
    from matplotlib.figure import Figure

    rows = math.ceil(len(plots) / columns)
    width, height = _SCATTER_INCHES
    figure = Figure(figsize=(width * columns + _LEGEND_INCHES, height * rows), layout="constrained")
    for index, plot in enumerate(plots, 1):
        plot.draw(figure.add_subplot(rows, columns, index))
    legend = figure.legend(figure.axes[0].lines, list(plots[0].series), loc="outside right upper")
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.savefig(path, dpi=110)

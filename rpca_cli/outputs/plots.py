"""Figures of curves, heat maps and pictures. Matplotlib loads only when one is drawn."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple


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

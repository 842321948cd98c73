"""A window's samples as the matrix that the chosen method takes, and what it makes of them."""

from typing import NamedTuple

import numpy as np

from rpca_cli.kernels.threads import mapped
from rpca_cli.media.frames import Indices, Mask, Pixels
from rpca_cli.separation.camera.alignment import Aligner, tracking_view, warp, warp_plane
from rpca_cli.separation.grids import Grids, Sample
from rpca_cli.solvers.base import Array


class SampleMatrix(NamedTuple):
    """The samples, all steadied, with a row for each."""

    numbers: Indices
    matrix: Array
    full: dict[int, Pixels]
    motion: Pixels
    # On the coarse grid: what a displaced camera did not see.
    outside: Mask
    # By frame number: the motion that was undone.
    shakes: dict[int, Pixels | None]


def gather(
    samples: list[Sample], grids: Grids, aligner: Aligner | None, threads: int
) -> SampleMatrix:
    """Takes the samples out of the list, so that each is held once."""
    layout = grids.working
    sampled = SampleMatrix(
        np.array([sample.number for sample in samples]),
        np.empty((len(samples), layout.size), layout.dtype),
        {},
        np.stack([sample.motion for sample in samples]),
        np.zeros((len(samples), *grids.coarse_shape), bool),
        {},
    )
    rows = dict(enumerate(samples))
    samples.clear()

    def take(row: int) -> Pixels | None:
        _, working, whole, *_ = rows.pop(row)
        shake = aligner.shake(tracking_view(layout.planes(working)[0])) if aligner else None
        if shake is not None:
            undo = np.linalg.inv(shake)
            working = warp(working, layout, undo)
            whole = None if whole is None else warp(whole, grids.full, undo)
            sampled.outside[row] = (
                warp_plane(np.zeros(grids.coarse_shape, np.uint8), undo, 255) > 64
            )
        sampled.matrix[row] = working
        if whole is not None:
            sampled.full[row] = whole
        return shake

    shakes = mapped(take, range(len(rows)), threads)
    # An empty scene comes last, under a real frame's number.
    sampled.shakes.update(reversed(list(zip(sampled.numbers.tolist(), shakes, strict=True))))
    return sampled._replace(full=dict(sorted(sampled.full.items())))


def stretches(numbers: Indices, most: int) -> list[Pixels]:
    """The places of these frame numbers, in up to `most` groups that last equally long."""
    if len(numbers) <= most:
        return list(np.arange(len(numbers))[:, None])
    groups = (numbers - numbers.min()) * most // (np.ptp(numbers) + 1)
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]

"""Chooses the rank for --plain, which the non-convex methods' papers take as given.

A video's noise is not independent from pixel to pixel, so its singular values have no gap to look
for. But a change of light moves most pixels and an object moves few. So the rank grows for as long
as one more component lowers the median residual, on a small sample of the matrix.
"""

import numpy as np

from rpca_cli.settings.solver import SolverSettings
from rpca_cli.solvers.base import Array
from rpca_cli.solvers.staged_start import staged_start
from rpca_cli.solvers.storage import observe

# A component is kept if it lowers the median residual by this many 8-bit grey levels.
_LEAST_GAIN_LEVELS = 1.0
# With fewer frames than this for each component, the components fit objects and noise.
_FRAMES_PER_COMPONENT = 6
_SAMPLED_FRAMES = 100
_SAMPLED_PIXELS = 1000


def estimate_rank(matrix: Array, most: int, grey_level: float, seed: int) -> int:
    """The rank of a video's background.

    Args:
        matrix: The frames, of shape (frames, samples).
        most: The highest rank to try.
        grey_level: One grey level of 255, in the matrix's units.
        seed: Chooses the sample.
    """
    generator = np.random.default_rng(seed)
    frames, samples = matrix.shape
    pixels = generator.choice(samples, min(samples, _SAMPLED_PIXELS), replace=False)
    # One frame is drawn from each run, since a fixed stride could keep step with a flicker.
    stride = max(1, frames // _SAMPLED_FRAMES)
    runs = frames // stride
    rows = stride * np.arange(runs) + generator.integers(stride, size=runs)
    sample = matrix[np.ix_(rows, pixels)].T
    most = min(most, min(sample.shape) // _FRAMES_PER_COMPONENT)
    if most < 2:
        return 1
    observations = observe(sample, SolverSettings(threads=1))

    def median_residual(rank: int) -> float:
        left, right = staged_start(observations, rank, generator)
        return float(np.median(np.abs(sample - left @ right.T))) / grey_level

    rank = 1
    residual = median_residual(rank)
    while rank < most and residual > _LEAST_GAIN_LEVELS:
        next_residual = median_residual(rank + 1)
        if residual - next_residual < _LEAST_GAIN_LEVELS:
            break
        rank += 1
        residual = next_residual
    return rank

"""Passes generated takes through our own fit, so that the network sees its real errors."""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.threads import one_thread_per_library
from rpca_cli.media.colour import resize
from rpca_cli.media.frames import Frame, FrameFormat, Image, Mask, Timing
from rpca_cli.pipeline.windows import SamplePlan, first_pass
from rpca_cli.progress import Stopwatch
from rpca_cli.separation.background.fitting import Fitter
from rpca_cli.separation.background.fixed import FixedBackground
from rpca_cli.separation.background.moving import MovingBackground
from rpca_cli.separation.background.solving import SolverCall
from rpca_cli.separation.foreground.noise import measure_noise
from rpca_cli.separation.foreground.prediction import Prediction
from rpca_cli.separation.foreground.residual import Planes, Residual
from rpca_cli.separation.grids import Grids, nearest
from rpca_cli.separation.morphology import dilated, disc
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.registry import solver_for
from training.takes import BURST, Take, fixed_take, moving_take, speck_take

BACKGROUND, UNSCORED, OBJECT = 0, 1, 2
# One take in this many is from a moving camera.
_MOVING_EVERY = 5
_MOST_RANK = 6


class Example(NamedTuple):
    """One frame, with what `Evidence` is made of. Maps are float16, to save memory."""

    seen: Planes
    expected: Planes
    # As first measured, and as measured clear of the true objects. The product's lie between.
    deviations: tuple[Image, Image]
    earlier: tuple[Image, ...]
    motion: tuple[Image, ...]
    labels: Mask


def examples_of(seed: int) -> list[Example]:
    with one_thread_per_library():
        if seed % _MOVING_EVERY == 0:
            return list(_moving_examples(moving_take(seed)))
        return list(_fixed_examples(fixed_take(seed)))


def speck_examples_of(seed: int) -> list[Example]:
    with one_thread_per_library():
        return list(_fixed_examples(speck_take(seed)))


def frames_of(take: Take) -> tuple[list[Frame], Grids]:
    layout, step = FrameFormat(*take.shape[::-1]), Fraction(1, 25)
    frames = [Frame.of(Timing(n, n * step, step), layout, p) for n, p in enumerate(take.frames)]
    return frames, Grids(layout)


def _solver_call() -> SolverCall:
    settings = Settings(threads=1)
    return SolverCall(solver_for(settings), settings.solver_settings(), Stopwatch("solve"))


def _residuals(predictions: list[Prediction], grids: Grids) -> list[Residual]:
    return [Residual.of(each.frame.pixels, each.background, grids) for each in predictions]


def _earlier(residuals: list[Residual], number: int) -> tuple[Image, ...]:
    return tuple(residuals[number - back].blocks[0].astype(np.float16) for back in (1, 2))


def _fixed_examples(take: Take) -> Iterator[Example]:
    frames, grids = frames_of(take)
    count, firsts = len(frames), []

    def thresholded(residual: Residual, deviations: Image) -> Mask:
        firsts.append(deviations)
        return nearest((residual.z_scores(deviations) > 8).view(np.uint8), grids.shape)

    windows = first_pass(frames, grids, SamplePlan(count, 0), count, 0, count)
    samples = [each for window in windows for each in window.samples[-window.own_samples :]]
    fit = Fitter(grids, _solver_call(), _MOST_RANK, find_objects=thresholded).fit(samples)
    model = FixedBackground(fit.scene, fit.summary, grids, 1, count)
    predictions = [each for batch in model.predict(frames) for each in batch]
    residuals = _residuals(predictions, grids)
    true = measure_noise(residuals, [each.view(np.uint8) for each in take.truth])
    both = firsts[-1].astype(np.float16), true.deviations.astype(np.float16)
    haunted = dilated((np.mean(take.truth, axis=0) > 0.3).view(np.uint8), 2) > 0
    for number in range(BURST - 1, count, BURST):
        residual, truth = residuals[number], take.truth[number]
        shown = cv2.blur(np.abs(residual.luma(np.s_[:, :])), (3, 3))
        labels = _labels(truth, shown, take.contrast[number])
        # A network that learnt to drop ghosts would drop people who stand still, too.
        labels[haunted & ~truth & (take.contrast[number] < 3) & (shown > 8)] = UNSCORED
        if not predictions[number].ignored:
            yield Example(
                residual.seen, residual.expected, both, _earlier(residuals, number), (), labels
            )


def _labels(truth: Mask, shown: Image, contrast: Image) -> Mask:
    """What the background has taken in is the fit's fault. Only narrow gaps can be guessed."""
    absorbed = ((shown < 0.25 * contrast) & truth).view(np.uint8)
    unscored = cv2.morphologyEx(absorbed & (contrast > 12), cv2.MORPH_OPEN, disc(4)) > 0
    count, owners = cv2.connectedComponents(truth.view(np.uint8))
    lost, whole = (
        np.bincount(owners.ravel(), w.ravel(), count) for w in (absorbed * contrast, contrast)
    )
    unscored |= (lost > 0.8 * whole)[owners]
    return np.where(truth, np.where(unscored, UNSCORED, OBJECT), BACKGROUND).astype(np.uint8)


def _moving_examples(take: Take) -> Iterator[Example]:
    frames, grids = frames_of(take)
    model = MovingBackground(grids, _solver_call(), len(frames), (), lambda tracked: tracked)
    predictions = [each for batch in model.predict(frames) for each in batch]
    residuals = _residuals(predictions, grids)
    shape = residuals[0].seen[1].shape
    motions = [resize(each.view.motion, shape) for each in predictions if each.view]
    for number in range(2, len(frames)):
        residual, deviations = residuals[number], predictions[number].noise.deviations
        yield Example(
            residual.seen,
            residual.expected,
            (deviations.astype(np.float16),) * 2,
            _earlier(residuals, number),
            (motions[number], motions[number - 1]),
            take.truth[number] * np.uint8(OBJECT),
        )

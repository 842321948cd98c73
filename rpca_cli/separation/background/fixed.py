"""A fixed camera's background, frame by frame: a projection onto the solved basis."""

import itertools
from collections.abc import Generator, Iterable, Mapping, Sequence

import cv2
import numpy as np

from rpca_cli.kernels.threads import mapped
from rpca_cli.laziness import lazy
from rpca_cli.media.frames import Frame, Homography, Image, Pixels
from rpca_cli.separation.background.model import FitSummary, SceneModel
from rpca_cli.separation.background.projection import background, fitted_places, project
from rpca_cli.separation.camera.alignment import tracking_view, warp
from rpca_cli.separation.foreground.noise import Noise
from rpca_cli.separation.foreground.prediction import PASSED_OVER, Prediction
from rpca_cli.separation.grids import Grids
from rpca_cli.solvers.base import Array

_BATCH_BYTES = 8 << 20
_FADE_FRAMES = 50
# A smaller change than this share of a level is noise of the fit; holding still encodes faster.
_LEAST_UPDATE = 0.25
# Until this share of a picture is renewed, the rest of it still decides its light and its shake.
_MOST_RENEWED = 0.05


class Projector:
    """Finds frames' coefficients in a scene's basis, and draws the backgrounds that they give."""

    def __init__(self, scene: SceneModel, grids: Grids) -> None:
        self.scene, self._grids = scene, grids
        self._places = fitted_places(grids.working.size)
        self._basis = scene.basis[:, self._places]
        self._least_update = _LEAST_UPDATE * grids.level if grids.full.bits != 32 else 0.0
        self._pictures: dict[bool, tuple[Array, Pixels]] = {}

    def locate(self, working: Pixels) -> tuple[Homography | None, bool]:
        """How far the camera is displaced, and whether the frame shows the scene."""
        if (aligner := self.scene.aligner) is None:
            return None, True
        view = tracking_view(self._grids.working.planes(working)[0])
        found = aligner.locate(view)
        return found.shake, found.is_view(self.scene.is_recognisable)

    def project(self, frames: Sequence[Pixels], shakes: Sequence[Homography | None]) -> Array:
        steady = (
            frame if shake is None else warp(frame, self._grids.working, np.linalg.inv(shake))
            for frame, shake in zip(frames, shakes, strict=True)
        )
        values = np.stack([frame[self._places] for frame in steady]).astype(np.float32)
        return project(values, self._basis, self.scene.prototypes)

    def held(self, before: Array, found: Array) -> Array:
        """The coefficients of the frame before, unless these differ enough to show."""
        return found if np.linalg.norm(found - before) > self._least_update else before

    def picture(self, coefficients: Array, shake: Homography | None, full: bool) -> Pixels:
        """The background as the camera saw it. Equal coefficients give the very same array."""
        full = full and self._grids.loses_detail
        layout = self._grids.full if full else self._grids.working
        made_of, picture = self._pictures.get(full, (None, np.empty(0)))
        if made_of is not coefficients:
            basis = self.scene.full_size().basis if full else self.scene.basis
            picture = background(basis, coefficients, layout)
            self._pictures[full] = coefficients, picture
        return picture if shake is None else warp(picture, layout, shake)


class FixedBackground:
    """The `BackgroundModel` of a fixed camera, fitted or saved.

    Args:
        scene: The basis and its noise.
        summary: What is known of its fit.
        grids: The frames' sizes.
        threads: How many frames are aligned at once.
        batch: The most frames that wait for each other.
    """

    is_moving = False

    def __init__(
        self, scene: SceneModel, summary: FitSummary, grids: Grids, threads: int, batch: int
    ) -> None:
        self.scene: SceneModel | None = scene
        self.summary, self.grids, self._threads = summary, grids, threads
        summary.contrast = scene.noise.contrast
        summary.overlays = [grids.box_in_full(box) for box in scene.overlays]
        self._batch = max(
            1, min(batch, _BATCH_BYTES // (grids.full.size * grids.full.dtype.itemsize))
        )
        self.projector = Projector(scene, grids)
        # By frame number: the camera's displacement, where the fit has measured it already.
        self.shakes: Mapping[int, Homography | None] = {}
        # Masks and videos each hold their own, so that asking for a video changes no mask.
        self._for_masks = self._for_videos = scene.prototypes[0]
        # The last view that was made, and how much has been renewed since. None has come yet.
        self._latest: _View
        self._renewed = 1.0
        self._fading: Projector | None = None
        self._fade = range(0)

    def fade_in(self, before: SceneModel, first: int, frames: int) -> None:
        """Blend in from the last window's background, so that a window's edge does not show."""
        self._fading = Projector(before, self.grids)
        self._fade = range(first, first + min(_FADE_FRAMES, frames))

    def still(self) -> Pixels:
        return self.projector.scene.still()

    def full_basis(self) -> Array:
        return self.projector.scene.full_size().basis

    def component_pictures(self, count: int) -> list[Image]:
        components = self.projector.scene.basis[:count]
        return [self.grids.working.planes(component)[0] for component in components]

    def predict(self, frames: Iterable[Frame]) -> Generator[list[Prediction]]:
        for _, alike in itertools.groupby(frames, lambda frame: frame.is_repeat):
            while batch := list(itertools.islice(alike, self._batch)):
                if batch[0].timing.number >= self._fade.stop + _FADE_FRAMES:
                    self._fading = None
                views = self._views(batch)
                yield [_FixedPrediction(*each, self) for each in zip(batch, views, strict=True)]

    def _views(self, frames: list[Frame]) -> list["_View"]:
        are_new = []
        for frame in frames:
            self._renewed += frame.renewed
            are_new.append(self._renewed > _MOST_RENEWED)
            self._renewed *= not are_new[-1]
        new = iter(self._projected(list(itertools.compress(frames, are_new))))
        views = []
        for is_new in are_new:
            self._latest = next(new) if is_new else self._latest
            views.append(self._latest)
        return views

    def _projected(self, frames: list[Frame]) -> list["_View"]:
        if not frames:
            return []
        views = mapped(lambda frame: _View(frame.studied, self), frames, self._threads)
        working, shakes = [view.working for view in views], [view.shake for view in views]
        for view, found in zip(views, self.projector.project(working, shakes), strict=True):
            view.fitted = found
            view.held = self._for_masks = self.projector.held(self._for_masks, found)
        self.summary.stabilised |= any(shake is not None for shake in shakes)
        return views

    def shown(self, frame: Frame, view: "_View") -> tuple[Pixels, Array]:
        projector = self.projector
        # A stand-in lags behind slow changes of light, and pictures must not.
        view = view if frame.stand_in is None else _View(frame, self)
        held = self._for_videos = projector.held(self._for_videos, view.fitted)
        if held is view.held:
            picture = view.full_background
        else:
            picture = projector.picture(held, view.shake, full=True)
        if (fading := self._fading) is not None and frame.timing.number in self._fade:
            shake = fading.locate(view.working)[0]
            before = fading.picture(fading.project([view.working], [shake])[0], shake, full=True)
            share = (self._fade.index(frame.timing.number) + 1) / len(self._fade)
            picture = cv2.addWeighted(picture, share, before, 1 - share, 0).ravel()
        return picture, held


class _View:
    """One picture in the model's terms. The frames that hardly differ from it share this."""

    def __init__(self, frame: Frame, model: FixedBackground) -> None:
        self._projector, self._loses_detail = model.projector, model.grids.loses_detail
        self.working, number, known = (
            model.grids.working_of(frame),
            frame.timing.number,
            model.shakes,
        )
        self.shake, self.shows_scene = (
            (known[number], True) if number in known else self._projector.locate(self.working)
        )
        # The coefficients that the mask is made with.
        self.held: Array = np.empty(0)

    @lazy
    def fitted(self) -> Array:
        fitted: Array = self._projector.project([self.working], [self.shake])[0]
        return fitted

    @lazy
    def background(self) -> Pixels:
        return self._projector.picture(self.held, self.shake, full=False)

    @lazy
    def full_background(self) -> Pixels:
        if not self._loses_detail:
            return self.background
        return self._projector.picture(self.held, self.shake, full=True)


class _FixedPrediction(Prediction):
    def __init__(self, frame: Frame, view: _View, model: FixedBackground) -> None:
        self.frame, self._view, self._model = frame, view, model
        self._scene = model.projector.scene
        self.overlays = self._scene.overlays
        self.ignored = "no_view" if not view.shows_scene else "frozen" if frame.is_frozen else None
        if frame.is_passed_over:
            self.ignored = PASSED_OVER

    @property
    def shake(self) -> Homography | None:
        return self._view.shake

    @property
    def coefficients(self) -> Array:
        return self._view.held

    @property
    def background(self) -> Pixels:
        return self._view.background

    @property
    def full_background(self) -> Pixels:
        return self._view.full_background

    @property
    def noise(self) -> Noise:
        noise, shake = self._scene.noise, self._view.shake
        return noise if shake is None else noise.moved(shake)

    @property
    def grain(self) -> Image | None:
        return self._scene.full_size().grain

    def shown(self) -> tuple[Pixels, Array]:
        picture, coefficients = self._model.shown(self.frame, self._view)
        return self.frame.pixels if self.ignored == "no_view" else picture, coefficients

"""Soft alpha, and the objects' own colours, from a frame, its background and its mask.

A frame is I = alpha F + (1 - alpha) B. The background B is known, and the opaque pixels nearby
give a Gaussian for the object's colour F, as in Bayesian matting (Chuang et al. 2001). So each
pixel has an estimate of alpha and a precision. Where that is low, because F is like B, the mask
and the neighbours decide.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from rpca_cli.kernels.matting import MOMENTS, add_evidence, add_moments, reconstruct, relax
from rpca_cli.media.colour import convert_planes
from rpca_cli.media.frames import BT709, FrameFormat, Image, Mask, Pixels
from rpca_cli.separation.images import DARK

# An object's size is the square root of its area. In pixels: a smaller one still has the blur of
# lens and codec. As a share of the frame's size: in a close-up, edges grow no softer.
_LEAST_SIZE, _MOST_SIZE = 54, 0.55
# As shares of the size. How far from the mask's edge alpha is solved for: loose hair and blur.
_REACH = 0.1
# How deep in the mask a pixel is likely to be opaque, and how far outside it likely to be clear.
_DEPTH, _CLEARANCE = 0.022, 0.033
# The radius within which contrasts are compared, and light and noise are taken to be even.
_NEARBY = 0.03

# In grey levels: rounding leaves this much noise in any frame.
_LEAST_NOISE = 0.5
# A codec errs more at an edge than beside it, where noise is measured. A ratio of variances.
_EDGE_NOISE = 2.5
# The most that a soft shadow or a reflection changes the light, as a share of it.
_MOST_SHADE = 0.3
# A masked pixel shows the background if it differs from it by less than both of these: so many
# deviations of the noise, and this share of the strongest contrast nearby.
_GAP_NOISE, _GAP_CONTRAST = 8.0, 0.12
# For a gap that the object encloses: the background's variance over that of the difference.
_GAP_TEXTURE = 4.0

# Precisions of alpha, which are 1 / variance: of the mask's word half way to the reach, and of
# the likeness of two neighbours.
_MASK_PRECISION, _SMOOTHNESS = 16.0, 60.0
# In deviations of the noise: a step in the difference that halves that likeness.
_STEP = 5.0
# Each round takes F from the pixels that the last found opaque. A sweep smooths by one pixel.
_ROUNDS, _SWEEPS = 2, 6
# In standard errors: alpha this near to 0 or to 1 is taken to be just that.
_CLEAR, _OPAQUE = 1.0, 0.6
# The share of an area that known pixels must fill to count as much as the area twice as wide.
_SUPPORT = 0.03
# The last frame's share of alpha where the picture has not changed.
_MEMORY = 0.7
# In variances of the noise: the change that halves that share. Two frames of noise differ by 2.
_STILL = 4.0
# Below about this alpha, a pixel shows too little of an object to tell its colour.
_FAINT = 0.3
# In pixels. Boxes lie on a grid of this step, so that they hold whole chroma samples.
_CELL = 4

Window = tuple[slice, slice]


class Patch(NamedTuple):
    """The surroundings of some objects. `colours` are theirs alone, not multiplied by alpha."""

    window: Window
    alpha: Image
    colours: Image


class Matter:
    """Makes the mattes of a clip's frames, which must come in order.

    Args:
        layout: That of the frames and their backgrounds.
        allowed: Zero where alpha must be, as outside a region of interest.

    Attributes:
        format: That of a patch's colours: float Y Cb Cr 4:4:4.
    """

    def __init__(self, layout: FrameFormat, allowed: Mask | None = None) -> None:
        self._layout, self._allowed = layout, allowed
        self.format = replace(layout.as_rgb(32), matrix=BT709 if layout.is_rgb else layout.matrix)
        self._last: tuple[Pixels, Image] | None = None

    def patches(self, frame: Pixels, background: Pixels, mask: Mask) -> list[Patch]:
        """They do not overlap, and alpha is zero outside them."""
        whole, patches = np.zeros(mask.shape, np.float32), []
        for window, size in _windows(mask):
            seen, behind = self._crop(frame, window), self._crop(background, window)
            edges = _Edges(seen, behind, mask[window] > 0, size, self._layout.channels)
            alpha = edges.solve()
            if self._last is not None:
                held = _MEMORY * edges.likeness(self._crop(self._last[0], window))
                # What is wholly clear or opaque stays so, or an object would leave a trail.
                held *= (alpha > 0) & (alpha < 1)
                change = self._last[1][window] - alpha
                # A jump from clear to opaque is no noise, but an object that is like its ground.
                alpha += held * (1 - np.abs(change)) * change
            if self._allowed is not None:
                alpha *= self._allowed[window] > 0
            whole[window] = alpha
            patches.append(Patch(window, alpha, edges.colours(alpha)))
        self._last = (frame, whole) if patches else None
        return patches

    def forget(self) -> None:
        """In place of `patches`, for a frame that has no object."""
        self._last = None

    def _crop(self, pixels: Pixels, window: Window) -> Image:
        layout, (rows, columns) = self._layout, window
        across, down = layout.chroma_shift
        chroma = np.s_[
            rows.start >> down : -(-rows.stop >> down),
            columns.start >> across : -(-columns.stop >> across),
        ]
        planes = [p[chroma if n else window] for n, p in enumerate(layout.planes(pixels))]
        height, width = planes[0].shape
        formats = layout.resized(width, height), self.format.resized(width, height)
        return convert_planes(planes, *formats).reshape(3, height, width)


def _windows(mask: Mask) -> Iterator[tuple[Window, float]]:
    """Boxes that hold the objects and do not overlap, each with the size of its largest."""
    height, width = mask.shape
    objects: Image = cv2.connectedComponentsWithStats(mask)[2][1:]
    most = max(_LEAST_SIZE, _MOST_SIZE * math.sqrt(mask.size))
    sizes = np.sqrt(objects[:, cv2.CC_STAT_AREA]).clip(_LEAST_SIZE, most)
    margins = np.ceil((_REACH + _NEARBY) * sizes).astype(int)[:, None]
    corners = np.hstack([objects[:, :2] - margins, objects[:, :2] + objects[:, 2:4] + margins])
    boxes = (corners.clip(0) + np.array([0, 0, _CELL - 1, _CELL - 1])) // _CELL
    cells = np.zeros((-(-height // _CELL), -(-width // _CELL)), np.uint8)
    while True:
        for left, top, right, bottom in boxes:
            cells[top:bottom, left:right] = 1
        _, labels, joined, _ = cv2.connectedComponentsWithStats(cells, connectivity=4)
        boxes = np.hstack([joined[1:, :2], joined[1:, :2] + joined[1:, 2:4]])
        if (joined[1:, 2] * joined[1:, 3] == joined[1:, cv2.CC_STAT_AREA]).all():
            break
    owners = labels[objects[:, 1] // _CELL, objects[:, 0] // _CELL]
    for label, (left, top, right, bottom) in enumerate((_CELL * boxes).tolist(), 1):
        window = np.s_[top : min(bottom, height), left : min(right, width)]
        yield window, float(sizes[owners == label].max())


class _Edges:
    """The matting problem in one window.

    Args:
        frame, background: Y Cb Cr in 0-1, of shape (3, rows, columns).
        mask: True on objects.
        size: The objects', in pixels.
        channels: 1 if the chroma is only padding.
    """

    def __init__(
        self, frame: Image, background: Image, mask: Mask, size: float, channels: int
    ) -> None:
        self._frame, self._size, self._channels = frame, size, channels
        self._nearby = (2 * round(_NEARBY * size) + 1,) * 2
        clear = (-_signed_distance(mask) / (_CLEARANCE * size) - 0.5).clip(0, 1)
        self._background = self._relit(background, clear)
        difference = frame - self._background
        self._noise = _variances(difference, clear > 0)
        squares = self._in_noise(difference)
        # How much the background strays here: leaves, water, or edges that are out of register.
        self._unrest = self._spread(squares, clear).clip(1)
        self._ties = [self._tie(difference, axis) for axis in (2, 1)]
        del difference
        contrast = cv2.blur(squares, (3, 3)).clip(0)
        strongest = cv2.blur(cv2.dilate(contrast, np.ones(self._nearby, np.uint8)), self._nearby)
        # Squared, and near 1 where the least of the background can be showing through.
        self._contrast = ((contrast + 1) / (strongest + 1)).clip(0, 1)
        gaps = self._gaps(mask, contrast, strongest)
        self._depth = _signed_distance(mask & ~gaps)
        self._band = np.abs(self._depth) < _REACH * size

    def solve(self) -> Image:
        inside, (across, down) = self._depth > 0, self._ties
        distance = np.abs(self._depth) / (_REACH * self._size)
        # The mask says nothing at its own edge, and is certain from the reach on.
        prior = _MASK_PRECISION * distance / (1 - distance).clip(1e-4)
        ties = across[:, 1:] + across[:, :-1] + down[1:] + down[:-1]
        opaque = likely = (self._depth / (_DEPTH * self._size)).clip(0, 1) ** 2 * self._contrast
        alpha = (0.5 + self._depth / 4).clip(0, 1)
        for _ in range(_ROUNDS):
            moments = np.zeros((*(-(-side // 2) for side in alpha.shape), MOMENTS), np.float32)
            add_moments(self._frame, opaque, moments)
            self._moments = _filled(cv2.GaussianBlur(moments, (3, 3), 0))
            precision, weighted = prior.copy(), prior * inside
            model = self._moments, _EDGE_NOISE * self._noise, self._unrest
            add_evidence(
                self._frame, self._background, *model, alpha, self._band, precision, weighted
            )
            now, following = np.pad(weighted / precision, 1), np.pad(alpha, 1)
            precision += ties
            for _ in range(_SWEEPS):
                relax(weighted, precision, across, down, now, following)
                now, following = following, now
            alpha = now[1:-1, 1:-1].clip(0, 1)
            # The weight halves for each 4% of the background that shows through.
            opaque = likely * cv2.pow(alpha, 16)
        error = 1 / np.sqrt(precision)
        low, high = (_CLEAR * error).clip(0, 0.4), (_OPAQUE * error).clip(0, 0.4)
        alpha = ((alpha - low) / (1 - low - high)).clip(0, 1)
        # Texture in an object is no hole, and noise beside it is no hair: both must join an edge.
        alpha = _joined(1 - _joined(1 - alpha, ~inside), inside)
        return np.where(self._band, alpha, inside)

    def colours(self, alpha: Image) -> Image:
        """F. Dividing by a small alpha would magnify the noise, so there the local mean stands."""
        trust = alpha / (alpha * alpha + _FAINT**2 * (1 - alpha))
        colours = np.empty_like(self._frame)
        for index, (seen, behind) in enumerate(zip(self._frame, self._background, strict=True)):
            mean = _doubled(self._moments[..., 1 + index], alpha.shape)
            colours[index] = mean + trust * (seen - behind - alpha * (mean - behind))
        return colours

    def likeness(self, other: Image) -> Image:
        """Near 1 where another frame differs from this one by no more than noise, else near 0."""
        change = cv2.blur(self._in_noise(self._frame - other), self._nearby) / _STILL
        likeness: Image = 1 / (1 + change * change)
        return likeness

    def _relit(self, background: Image, clear: Image) -> Image:
        """With the soft shadows and reflections that an object casts around itself."""
        black = np.array([-DARK / 255, 0.5, 0.5], np.float32)[:, None, None]
        light = (self._frame[0] - background[0]) / (background[0].clip(0) + DARK / 255)
        gain = self._spread(light.clip(-_MOST_SHADE, _MOST_SHADE), clear)
        relit: Image = background + gain * (background - black)
        return relit

    def _gaps(self, mask: Mask, contrast: Image, strongest: Image) -> Mask:
        """Where the mask covers plain background, as between an arm and the body."""
        same = (contrast < _GAP_NOISE**2) & (contrast < _GAP_CONTRAST**2 * strongest)
        square = np.ones((3, 3), np.uint8)
        core = cv2.erode(same.view(np.uint8), square)
        # A white shirt matches a white wall, but not the wall's pattern.
        luma = self._background[0]
        texture = cv2.blur(np.square(luma - cv2.blur(luma, (5, 5))), (5, 5))
        misfit = cv2.blur(np.square(self._frame[0] - luma), (5, 5)) + self._noise[0]
        seeds = ~mask | ((core > 0) & (texture > _GAP_TEXTURE * misfit))
        return _joined(((cv2.dilate(core, square) > 0) | ~mask).astype(np.float32), seeds) > 0

    def _tie(self, difference: Image, axis: int) -> Image:
        """The precision with which each pixel's alpha is that of the one before it."""
        steps = self._in_noise(np.diff(difference, axis=axis))
        border = [(0, 0), (1, 1)] if axis == 2 else [(1, 1), (0, 0)]
        return np.pad(_SMOOTHNESS / (1 + steps / _STEP**2), border)

    def _in_noise(self, difference: Image) -> Image:
        """Its mean square over the channels, in units of the noise."""
        weights = 1 / (self._channels * self._noise)
        squares: Image = np.einsum("cyx,cyx,c->yx", difference, difference, weights)
        return squares

    def _spread(self, values: Image, weights: Image) -> Image:
        """Their local mean, carried on to where the weights are zero."""
        sums = cv2.pyrDown(cv2.merge([weights, weights * values]))
        means = _filled(cv2.blur(sums, self._nearby))
        return _doubled(means[..., 1], values.shape)


def _signed_distance(mask: Mask) -> Image:
    """In pixels from the mask's edge, and positive inside it. The picture's border is no edge."""
    inward, outward = (
        cv2.distanceTransform(each.view(np.uint8), cv2.DIST_L2, 5).clip(0.5, sum(mask.shape))
        for each in (mask, ~mask)
    )
    depth: Image = inward - outward
    return depth


def _variances(difference: Image, where: Mask) -> Image:
    """Of each channel's noise. Four fifths of Gaussian noise lie within 1.28 deviations."""
    samples = np.abs(difference[:, ::2, ::2][:, where[::2, ::2]])
    deviations = np.quantile(samples, 0.8, axis=1) / 1.28 if samples.size else np.zeros(3)
    variances: Image = np.square(deviations.clip(_LEAST_NOISE / 255), dtype=np.float32)
    return variances


def _filled(sums: Image) -> Image:
    """Weighted sums over their weights, in channel 0. Holes are filled from coarser scales."""
    if max(sums.shape[:2]) == 1:
        overall: Image = sums / np.maximum(sums[..., :1], np.float32(1e-20))
        return overall
    coarser = cv2.pyrUp(_filled(cv2.pyrDown(sums)), dstsize=sums.shape[1::-1])
    means: Image = (sums + _SUPPORT * coarser) / (sums[..., :1] + _SUPPORT)
    return means


def _doubled(cells: Image, shape: tuple[int, ...]) -> Image:
    return cv2.resize(cells, None, fx=2, fy=2)[: shape[0], : shape[1]]


def _joined(values: Image, seeds: Mask) -> Image:
    """Each value, lowered to the least on its best path from a seed."""
    marker = values * seeds
    reconstruct(marker, values)
    return marker

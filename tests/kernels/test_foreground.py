"""The masks' kernels against their formulas in NumPy."""

import cv2
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from rpca_cli.kernels.edges import draw_mask
from rpca_cli.kernels.foreground import plain_changes
from rpca_cli.separation.foreground.network import (
    TILE,
    Evidence,
    inputs,
    largest_by_tile,
    prominence,
    spans_around,
)
from rpca_cli.separation.foreground.noise import ROUNDING, measure_noise
from rpca_cli.separation.foreground.residual import Residual
from rpca_cli.separation.foreground.unet import log_odds, stored_layers

SHAPES = [(38, 70), (19, 35), (19, 35)]


def halved(plane):
    return plane.reshape(19, 2, 35, 2).mean(axis=(1, 3))


def doubled(plane):
    return plane.repeat(2, axis=0).repeat(2, axis=1)


@pytest.fixture(params=[np.uint8, np.float32])
def changed(request):
    generator = np.random.default_rng(0)
    seen, expected = (
        [generator.integers(low, 160, shape).astype(request.param) for shape in SHAPES]
        for low in (30, 100)
    )
    return Residual(seen, expected, (16, 128, 128))


def as_floats(changed):
    return ([plane.astype(float) for plane in each] for each in (changed.seen, changed.expected))


def tints(changed):
    seen, expected = as_floats(changed)
    dimming = ((halved(seen[0]) + 1) / (halved(expected[0]) + 1)).clip(0.5, 1)
    return np.array([seen[k] - 128 - dimming * (expected[k] - 128) for k in (1, 2)])


DEVIATIONS = np.random.default_rng(1).uniform(2, 30, (3, 19, 35)).astype(np.float32)


def in_deviations(change):
    return change / np.where(change > 0, DEVIATIONS[0], DEVIATIONS[1])


def test_blocks_change_in_luma_and_in_the_colour_that_is_no_shade(changed):
    luma, colour = halved(changed.luma(np.s_[:, :])), np.hypot(*tints(changed))
    np.testing.assert_allclose(changed.blocks, [luma, colour], rtol=1e-3, atol=1e-3)
    scores = np.maximum(abs(in_deviations(luma)), colour / DEVIATIONS[2])
    np.testing.assert_allclose(changed.z_scores(DEVIATIONS), scores, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("side", [4, 8])
def test_a_tile_stands_out_by_its_most_changed_patch_or_lone_block(changed, side):
    luma, colour = changed.blocks
    rising, falling, tinting = np.minimum(4.5 * DEVIATIONS, 20 / 0.25)
    scores = np.maximum(abs(luma) / np.where(luma > 0, rising, falling), colour / tinting)
    patches = sliding_window_view(np.pad(scores, 1, "reflect"), (3, 3)).mean(axis=(2, 3))
    watched = np.random.default_rng(2).random(scores.shape) < 0.2
    blocks = np.maximum(patches, scores / 2.2) * watched * (DEVIATIONS[0] < 25)
    blocks = np.pad(blocks, [(0, -length % side) for length in blocks.shape])
    tiles = blocks.reshape(len(blocks) // side, side, -1, side).max(axis=(1, 3))
    found = prominence(changed.blocks, DEVIATIONS, 0.25, side, watched.view(np.uint8), 25)
    np.testing.assert_allclose(found, tiles, rtol=1e-4)


@pytest.mark.parametrize("planes", [1, 3])
def test_plain_changes_are_of_luma_and_of_colour(planes):
    frame, other = np.random.default_rng(0).integers(0, 256, (2, planes, 77), np.uint8)
    plain_changes(frame.ravel(), other.ravel(), (found := np.empty((2, 77), np.float32)).ravel())
    change = frame.astype(float) - other
    np.testing.assert_allclose(found, [change[0], np.linalg.norm(change[1:], axis=0)], rtol=1e-5)


def test_the_networks_inputs_are_those_of_the_manual(changed):
    def phases(plane):
        return np.array([plane[y::2, x::2] for y in (0, 1) for x in (0, 1)])

    (seen, expected), (gain, middle) = as_floats(changed), changed.exposure
    earlier, motion = np.random.default_rng(2).uniform(0, 255, (2, 2, 19, 35)).astype(np.float32)
    change, tint = phases(seen[0] - expected[0]), tints(changed) / DEVIATIONS[2] / 4
    scores, lumas = in_deviations(change) / 4, (halved(seen[0]), halved(expected[0]))
    own, usual = (phases(p - cv2.blur(p, (3, 3))) * gain / 4 for p in (seen[0], expected[0]))
    channels = np.concatenate(
        [
            change * gain / 24,
            scores,
            own,
            usual,
            np.subtract(seen[1:], expected[1:]) * gain / 8,
            tint,
            [np.sqrt((scores**2).mean(axis=0) + (tint**2).sum(axis=0))],
            [4 * (lumas[0] - lumas[1]) / (lumas[0] + lumas[1] - 15)],
            [(lumas[0] - middle) * gain / 60],
            np.subtract(seen[1:], 128) * gain / 24,
            DEVIATIONS[:2] * gain / 6,
            [4 * (own * usual).sum(axis=0) / ((own**2 + usual**2).sum(axis=0) + 0.3)],
            in_deviations(earlier) / 4,
            3 * motion / 255 - 1,
        ]
    )
    found = inputs(Evidence(changed, DEVIATIONS, tuple(earlier), tuple(motion)), np.s_[0:19, 0:35])
    squashed = np.pad(channels / (1 + abs(channels)), ((0, 0), (0, 13), (0, 13)), "edge")
    # Rounding to 1/256 adds up to 0.002.
    np.testing.assert_allclose(found[1:-1, 1:-1].transpose(2, 0, 1) / 256, squashed, atol=3e-3)


def plain_unet(channels):
    layers = iter(stored_layers())

    def convolved(values, stride=1):
        weights, bias = next(layers)
        side, border = weights.shape[2], (weights.shape[2] - 1) // 2
        padded = np.pad(values, ((0, 0), (border, border), (border, border)))
        patches = sliding_window_view(padded, (side, side), (1, 2))[:, ::stride, ::stride]
        return np.tensordot(weights, patches, ((1, 2, 3), (0, 3, 4))) + bias[:, None, None]

    levels = [convolved(channels).clip(0)]
    for _ in range(4):
        levels.append(convolved(convolved(levels[-1], 2).clip(0)).clip(0))
    found = levels.pop()
    while levels:
        found = convolved(levels.pop() + convolved(found).repeat(2, 1).repeat(2, 2)).clip(0)
    return convolved(found).reshape(2, 2, *found.shape[1:]).transpose(2, 0, 3, 1)


@pytest.mark.parametrize("shape", [(16, 16), (32, 80), (112, 48)])
def test_the_network_in_fixed_point_is_that_in_floats(shape):
    random = np.random.default_rng(0)
    channels = random.integers(-40, 40, (32, *shape))
    channels[:, 4:13, 3:] += random.integers(-215, 215, (32, 1, 1))
    # The border is never read.
    bordered = np.pad(channels.transpose(1, 2, 0), ((1, 1), (1, 1), (0, 0)), constant_values=999)
    found = log_odds(np.ascontiguousarray(bordered, np.int16)) / 256
    expected = plain_unet(channels / 256).reshape(found.shape)
    assert np.ptp(expected) > 5
    np.testing.assert_allclose(found, expected, atol=0.1)


def test_noise_is_measured_in_each_direction_and_clear_of_objects():
    changes = np.random.default_rng(3).normal(0, 1, (200, 19, 35))
    changes *= np.where(changes > 0, 8, 2)
    objects = np.zeros(changes.shape, np.uint8)
    objects[::2, 5:12, 5:20] = 1
    frames = [doubled(each).astype(np.float32) for each in changes + 100 * objects]
    noise = measure_noise([Residual([f], [0 * f], [0]) for f in frames], objects)
    np.testing.assert_allclose(noise.deviations.mean(axis=(1, 2)), [8, 2.2, ROUNDING], rtol=0.05)
    assert noise.deviations.max() < 10 and 100 < noise.contrast < 115


@pytest.mark.parametrize("seed", range(5))
def test_every_block_that_stands_out_is_looked_at(seed):
    blocks = (np.random.default_rng(seed).random((131, 187)) < 3e-4).view(np.uint8)
    seen = np.zeros_like(blocks)
    for span in spans_around(largest_by_tile(blocks, TILE), blocks.shape):
        seen[span] = 1
    assert blocks.any() and seen.mean() < 0.7
    assert (seen >= cv2.dilate(blocks, np.ones((17, 17)))).all()


@pytest.mark.slow
def test_an_edge_lies_where_the_change_falls_away(changed):
    seen, expected = as_floats(changed)
    sizes = (seen[0] - expected[0]) ** 2 + 4 * doubled(
        sum((seen[k] - expected[k]) ** 2 for k in (1, 2))
    )
    diamond = np.uint8(np.abs(np.mgrid[-2:3, -2:3]).sum(axis=0) <= 2)
    cells, mask = np.zeros((2, *SHAPES[0]), np.uint8)
    cv2.circle(cells, (20, 15), 12, 255, -1)
    cells[5:30:2, 40:65] = 255
    pair = changed.seen, changed.expected

    draw_mask(cells, pair, pair, np.float32(0.5), np.arange(71), np.empty(70, np.uint8), mask)

    inside = cv2.erode(cells, cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))) > 0
    is_large = sizes >= cv2.dilate(sizes, diamond) / 4
    np.testing.assert_array_equal(mask > 0, inside | (cells > 0) & is_large)

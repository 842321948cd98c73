"""The masks' kernels against their formulas in NumPy."""

import cv2
import numpy as np
import pytest

from rpca_cli.kernels.edges import draw_mask
from rpca_cli.kernels.foreground import add_changes
from rpca_cli.separation.foreground.evidence import NO_DARKENING, Changes, Noise, evidence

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
    return Changes(seen, expected, (16, 128, 128))


def as_floats(changed):
    return ([plane.astype(float) for plane in each] for each in (changed.seen, changed.expected))


def test_colour_is_compared_after_dimming(changed):
    seen, expected = as_floats(changed)
    dimming = ((halved(seen[0]) + 1) / (halved(expected[0]) + 1)).clip(0.5, 1)
    chroma = sum((seen[k] - 128 - dimming * (expected[k] - 128)) ** 2 for k in (1, 2))
    np.testing.assert_allclose(changed.colour, chroma, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(changed.halves[1], halved(seen[0] - expected[0]))


def test_darkenings_are_binned_by_depth_and_tint(changed):
    seen, expected = as_floats(changed)
    usual = halved(expected[0]) - 8
    ratio = (halved(seen[0]) - 8) / usual
    depth = (-np.log(ratio / 0.82) / 0.1).clip(0, 13).astype(int)
    blue, red = (
        ((seen[k] - 128 - ratio * (expected[k] - 128)) / usual / 0.02 + 4.5).clip(0, 8).astype(int)
        for k in (1, 2)
    )
    bins = np.where(ratio < 0.82, (depth * 9 + blue) * 9 + red, NO_DARKENING)
    assert (changed.darkening() == bins).mean() > 0.995


def test_evidence_is_the_change_in_deviations(changed):
    generator = np.random.default_rng(1)
    maps = [generator.uniform(50, 900, SHAPES[k]).astype(np.float32) for k in (0, 0, 0, 1, 1)]
    noise = Noise(*maps, generator.random(NO_DARKENING + 1, np.float32), 100.0, 50.0)
    level = changed.luma(np.s_[:, :])
    total = level**2 / np.where(level > 0, noise.rising, noise.falling)
    total += np.minimum((level - doubled(changed.smooth)) ** 2, level**2) / noise.detail
    total += doubled(changed.colour / noise.colour + changed.pooled / noise.pooled)
    expected = 255 / 9 * np.sqrt(total) * doubled(noise.solidity[changed.darkening()])
    np.testing.assert_allclose(evidence(changed, noise, 9.0), expected.clip(0, 255), atol=1.01)


def test_local_means_are_box_filters(changed):
    change = changed.halves[1]
    np.testing.assert_allclose(changed.smooth, cv2.blur(change, (5, 5)), rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(changed.pooled, cv2.blur(change, (3, 3)) ** 2, rtol=1e-4, atol=1e-3)


def test_changes_are_added_where_clear(changed):
    cover = np.random.default_rng(2).integers(0, 2, SHAPES[0], np.uint8)
    sums, half_sums = np.zeros((5, *SHAPES[0]), "f4"), np.zeros((3, *SHAPES[1]), "f4")
    lumas = changed.seen[0], changed.expected[0]
    halves = changed.colour, changed.smooth, changed.pooled
    for band in ((0, 20), (20, 40)):
        add_changes(*lumas, halves, cover, *band, np.empty(70, "f4"), sums, half_sums)

    level = changed.luma(np.s_[:, :])
    detail = np.minimum((level - doubled(changed.smooth)) ** 2, level**2)
    expected = np.stack([level > 0, (level > 0) * level**2, np.ones_like(level), level**2, detail])
    np.testing.assert_allclose(sums, expected * (cover == 0), rtol=1e-5)
    expected = np.stack([np.ones(SHAPES[1]), changed.colour, changed.pooled])
    np.testing.assert_allclose(half_sums, expected * (cover[::2, ::2] == 0), rtol=1e-5)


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

"""Morphology against OpenCV's, and the passes over whole frames against NumPy."""

import cv2
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rpca_cli.kernels.pixels import add_texture, choose, means_of_picks
from rpca_cli.media.colour import resize
from rpca_cli.separation import morphology
from rpca_cli.separation.occlusion import distance


@st.composite
def masks(draw):
    shape = draw(st.integers(1, 40)), draw(st.integers(1, 150))
    share = draw(st.sampled_from([0, 0.03, 0.5, 0.8, 1]))
    return np.uint8(255) * (np.random.default_rng(shape).random(shape) < share)


@given(masks())
def test_regions_are_connected_components(mask):
    things = morphology.Regions(mask)
    found = zip(things.boxes(), things.area[::-1].tolist(), strict=True)
    expected = cv2.connectedComponentsWithStats(mask)[2][1:].tolist()
    assert sorted([*box, area] for box, area in found) == sorted(expected)


@given(masks())
def test_marks_are_counted_by_region(mask):
    marks, regions = (
        np.random.default_rng(0).integers(0, 2, mask.shape, np.uint8),
        morphology.Regions(mask),
    )
    count, labels = cv2.connectedComponents(mask)
    assert sorted(regions.count(marks)) == sorted(
        np.bincount(labels.ravel(), marks.ravel(), count)[1:]
    )


@given(masks(), st.integers(1, 9))
def test_only_small_enclosed_holes_are_filled(mask, largest):
    _, labels, sizes, _ = cv2.connectedComponentsWithStats(~mask, connectivity=4)
    is_hole = sizes[:, cv2.CC_STAT_AREA] < largest
    is_hole[np.r_[labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()]] = False
    expected = (mask > 0) | is_hole[labels]
    np.testing.assert_array_equal(morphology.with_holes_filled(mask, largest) > 0, expected)


@given(masks(), st.sampled_from([1, 2]))
def test_a_cut_out_follows_its_mask_at_either_size(mask, step):
    own = mask[::step, ::step]
    inside, outside, out = np.random.default_rng(0).integers(0, 256, (3, *own.shape), np.uint8)
    choose(inside, outside, mask, out)
    np.testing.assert_array_equal(out, np.where(own, inside, outside))


def test_texture_is_weighed_by_its_cell():
    generator = np.random.default_rng(0)
    plane = generator.integers(0, 256, (21, 45), np.uint8)
    known = 255 * generator.random(plane.shape, np.float32)
    weights, shows = generator.random((2, 7, 9), np.float32)
    rows, columns = np.arange(21) // 3, np.arange(45) // 5
    sums, squares = np.ones((2, 21, 45), np.float32)
    scratch = np.empty((2, 45), np.float32)

    add_texture(plane, known, np.float32(2), weights, shows, rows, columns, scratch, sums, squares)

    lost, cells = plane - known - 2, np.ix_(rows, columns)
    np.testing.assert_allclose(sums, 1 + weights[cells] * lost, atol=1e-3)
    np.testing.assert_allclose(squares, 1 + shows[cells] * lost**2, rtol=1e-3)


@given(st.integers(1, 9), st.integers(1, 70))
def test_a_quarter_is_the_rounded_mean(rows, columns):
    padded = np.random.default_rng(rows).integers(0, 256, (4 * rows, 4 * columns + 7), np.uint8)
    plane = padded[:, : 4 * columns]
    means = plane.reshape(rows, 4, columns, 4).mean(axis=(1, 3))
    np.testing.assert_array_equal(resize(plane, (rows, columns)), np.floor(means + 0.5))


def test_a_thumbnail_is_the_mean_of_its_picks():
    plane, out = np.random.default_rng(0).random((40, 50)), np.empty((3, 4), np.float32)
    rows, columns = np.arange(0, 36, 3), np.arange(0, 48, 3)
    means_of_picks(plane, rows.reshape(3, 4), columns.reshape(4, 4), out)
    expected = plane[np.ix_(rows, columns)].reshape(3, 4, 4, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(out, expected, rtol=1e-5)


def test_distances_are_summed_over_channels():
    frames = np.random.default_rng(0).random((5, 3, 9, 21), np.float32)
    expected = abs(frames - frames[0]).sum(axis=1)
    np.testing.assert_allclose(distance(frames, frames[0]), expected, rtol=1e-5)
    np.testing.assert_allclose(distance(frames[2], frames[0]), expected[2], rtol=1e-5)

"""Mattes against true alpha, given the true background and the best hard mask."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.takes import Take, edge_error
from rpca_cli.media.colour import convert
from rpca_cli.media.frames import FrameFormat
from rpca_cli.separation.matting import Matter

TAKE = Take(256, 192, empty_frames=1, frames=1, seed=20, hairs=300)


def flat(picture):
    return np.moveaxis(picture, 2, 0).astype(np.float32).ravel()


def matter_for(shape):
    return Matter(FrameFormat(shape[1], shape[0]).as_rgb(32))


def matte(picture, background, mask, matter=None):
    """Alpha and RGB, at the frame's size."""
    matter = matter or matter_for(mask.shape)
    alpha, colours = np.zeros(mask.shape), np.zeros((3, *mask.shape), np.float32)
    for patch in matter.patches(flat(picture), flat(background), np.uint8(255) * mask):
        alpha[patch.window], colours[:, *patch.window] = patch.alpha, patch.colours
    rgb = convert(colours.ravel(), matter.format, matter.format.as_rgb(32))
    return alpha, np.moveaxis(rgb.reshape(colours.shape), 0, 2)


def plate(take):
    return next(replace(take, noise=0).shots()).picture


@pytest.mark.parametrize(
    "kind", [{}, {"speed": 12}, {"defocus": 1.5}, {"speed": 6, "shadow": 0.15}], ids=str
)
def test_edges_have_under_half_the_error_of_any_hard_mask(kind):
    take = replace(TAKE, **kind)
    _, shot = take.shots()
    mask, truth = shot.alpha > 0.5, shot.alpha[None]
    alpha, colours = matte(shot.picture, plate(take), mask)
    assert edge_error(alpha[None], truth) < edge_error(mask[None], truth) / 2

    soft = (shot.alpha > 0.1) & (shot.alpha < 0.9)
    ours, plain = (
        np.abs(each * shot.alpha[..., None] - shot.premultiplied)[soft].mean()
        for each in (colours, shot.picture)
    )
    assert ours < plain / 2
    np.testing.assert_allclose(colours[alpha == 1], shot.picture[alpha == 1], atol=1e-4)


def test_a_still_figure_is_steadier_than_frames_solved_one_by_one():
    take = replace(TAKE, frames=4, speed=0, noise=4)
    (_, *shots), background = take.shots(), plate(take)
    flickers = []
    for matter in (matter_for(background.shape), None):
        alphas = [matte(s.picture, background, s.alpha > 0.5, matter)[0] for s in shots]
        flickers.append(np.abs(np.diff(alphas[1:], axis=0)).sum())
    assert flickers[0] < 0.7 * flickers[1]


def block(left=20):
    """A red block before a patterned wall: picture, background and mask."""
    random = np.random.default_rng(0)
    background = random.uniform(0.3, 0.7, (32, 48, 3)).repeat(2, 0).repeat(2, 1)
    mask = np.zeros(background.shape[:2], bool)
    mask[10:54, left : left + 44] = True
    picture = np.where(mask[..., None], (0.9, 0.1, 0.1), background)
    return picture + random.normal(0, 0.004, picture.shape), background, mask


def test_a_moving_object_leaves_no_trail():
    matter = matter_for((64, 96))
    for left in (10, 13, 16):
        picture, background, mask = block(left)
        assert np.abs(matte(picture, background, mask, matter)[0] - mask).max() < 0.05


def test_a_gap_that_the_mask_covers_is_opened():
    picture, background, mask = block()
    picture[24:40, 34:50] = background[24:40, 34:50]
    alpha, _ = matte(picture, background, mask)
    assert alpha[25:39, 35:49].max() < 0.05
    assert alpha[12:22, 22:62].min() == 1


def test_a_patch_in_the_colour_of_a_plain_wall_stays_opaque():
    picture, background, mask = block()
    picture[~mask] = picture[24:40, 34:50] = background[:] = 0.6
    assert matte(picture, background, mask)[0][24:40, 34:50].min() == 1


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (5, 1), (2, 3), (37, 51), (150, 200)], ids=str)
@pytest.mark.parametrize("share", [0.001, 0.3, 1])
@pytest.mark.parametrize("contrast", [0, 0.5, 1e4])
def test_any_mask_gives_a_matte(shape, share, contrast):
    random = np.random.default_rng(1)
    mask, background = random.random(shape) < share, np.full((*shape, 3), 0.25)
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        alpha, colours = matte(background + contrast * mask[..., None], background, mask)
    assert np.isfinite(colours).all()
    assert 0 <= alpha.min() <= alpha.max() <= 1
    if contrast or share == 1:
        assert np.array_equal(alpha > 0.5, mask)

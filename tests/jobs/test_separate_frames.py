from pathlib import Path

import numpy as np
import pytest

from rpca_cli import InputError, UsageError, separate, separate_frames
from tests.footage import f_measure, watch
from tests.squares import squares

FRAMES, MASKS = squares(30, range(5, 25))


def test_an_array_and_a_list_get_a_files_result():
    from_array, from_list = (list(separate_frames(each)) for each in (FRAMES, list(FRAMES)))
    assert list(Path().iterdir()) == []
    np.save("in.npy", FRAMES)
    separate("in.npy", "out", lossless=True)
    for results in (from_array, from_list):
        for name in ("background", "foreground"):
            parts = [getattr(result, name) for result in results]
            assert np.array_equal(parts, watch(f"out/{name}.mkv").frames)
        assert np.array_equal([r.mask for r in results], watch("out/mask.mkv", "gray").frames > 0)


@pytest.mark.parametrize("given", [np.asarray, iter])
@pytest.mark.parametrize(
    ("colours", "gain", "dtype"),
    [
        (0, np.uint8(1), np.uint8),
        (slice(None), np.uint16(257), np.uint16),
        (0, np.uint16(4), np.uint16),
        (slice(None), 1 / 255, np.float32),
        (0, 1.0, np.float32),
    ],
)
def test_results_have_the_frames_shape_and_units(given, colours, gain, dtype):
    frames = FRAMES[..., colours] * gain
    results = list(separate_frames(given(frames)))
    assert f_measure(255 * np.array([result.mask for result in results]), 255 * MASKS) > 0.9
    _, background, foreground, mask = vars(results[10]).values()
    assert (background.dtype, background.shape) == (dtype, frames[0].shape)
    assert np.abs(background / gain - FRAMES[0][..., colours]).mean() < 2
    assert np.allclose(foreground[mask], frames[10][mask])
    assert not foreground[~mask].any()


@pytest.mark.parametrize("colours", [0, slice(None)])
def test_a_generator_may_reuse_its_array_and_the_caller_may_change_results(colours):
    def reading():
        buffer = FRAMES[0][..., colours].copy()
        for frame in FRAMES:
            buffer[:] = frame[..., colours]
            yield buffer

    for result, truth in zip(separate_frames(reading()), MASKS, strict=True):
        assert np.count_nonzero(result.mask != truth) < 20
        assert result.background.min() > 0
        result.background[:], result.mask[:] = 0, True


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        (FRAMES[0], r"Frame 0 has shape \(64, 3\)"),
        (FRAMES[0, ..., 0], r"Frame 0 has shape \(64,\)"),
        (FRAMES.transpose(0, 3, 1, 2), r"shape \(3, 48, 64\)"),
        ([FRAMES[0], FRAMES[1, :24]], r"Frame 1 is uint8 of shape \(24, 64, 3\)"),
        (iter([*FRAMES[:20], FRAMES[0] / 255]), "Frame 20 is float64"),
        (iter([FRAMES[0], None]), r"Frame 1 has shape \(\)"),
        (FRAMES.astype(complex), "holds complex128"),
        ([], "no frames"),
        (iter([]), "no frames"),
        ("video.mp4", r"use separate\(\)"),
    ],
)
def test_wrong_frames_raise_a_clear_error(frames, words):
    with pytest.raises(InputError, match=words):
        list(separate_frames(frames))


def test_options_apply_and_those_about_files_are_refused():
    results = list(separate_frames(FRAMES, start=10, end=20, gray=True, scale=0.5))
    assert [(r.number, r.background.shape) for r in results] == [
        (n, (24, 32)) for n in range(10, 20)
    ]
    with pytest.raises(UsageError, match="save_model is about files"):
        separate_frames(FRAMES, save_model="model.npz")


def test_warnings_reach_the_caller():
    frames = FRAMES.astype(np.float32)
    frames[3, 0, 0] = np.nan
    with pytest.warns(UserWarning, match="The input"):
        assert np.isfinite([result.background for result in separate_frames(frames)]).all()

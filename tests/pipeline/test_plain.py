"""--plain: the chosen method alone splits a matrix that holds every frame."""

from pathlib import Path

import av
import numpy as np
import pytest

from rpca_cli import SolverSettings, UsageError, separate, separate_frames
from rpca_cli.kernels.threads import blas_threads
from rpca_cli.solvers.registry import find_solver
from tests import twins
from tests.footage import f_measure, watch
from tests.squares import squares
from tests.support import ROOT, assert_refused, read_json, rpca, succeed

METHODS = ("alm", "gd", "gd-partial", "riemannian", "double-threshold", "altproj")
COUNT = 60
FRAMES, MASKS = squares(COUNT, range(COUNT))
GREY = FRAMES[..., 0]
# The convex program takes much of such noise into L, whose rank is then high.
NOISY = (GREY + np.random.default_rng(0).normal(0, 6, GREY.shape)).clip(0, 255).astype(np.uint8)


def separated(frames, **options):
    """The report, L and S."""
    np.save("in.npy", frames)
    options = {"plain": True, "outputs": "arrays,mask", "fps": 25} | options
    report = separate("in.npy", "out", overwrite=True, **options).report
    return report, np.load("out/low_rank.npy"), np.load("out/sparse.npy")


def as_matrix(frames):
    return frames.reshape(len(frames), -1).T


def masks():
    return watch("out/mask.mkv", "gray").frames > 0


@pytest.mark.parametrize("variant", ["tuned", "paper"])
@pytest.mark.parametrize("method", METHODS)
def test_l_is_what_the_method_gives_for_the_whole_matrix(method, variant):
    report, low_rank, sparse = separated(GREY, method=method, variant=variant, max_iter=30)

    asked = {name: report["settings"][name] for name in ("rank", "corruption", "tol", "max_iter")}
    settings = SolverSettings(method=method, variant=variant, **asked)
    left, right = find_solver(method).solve(as_matrix(GREY), settings).factors
    np.testing.assert_allclose(as_matrix(low_rank), left @ right.T, atol=0.01)
    np.testing.assert_allclose(low_rank + sparse, GREY, atol=1e-3)
    solver = report["solver"]
    assert (solver["rows"], solver["columns"]) == (48 * 64, COUNT)
    assert (solver["rank"], solver["solves"]) == (left.shape[1], 1)
    assert solver["observed"] == (0.2 if method == "gd-partial" else 1)


def test_candes_config_gives_algorithm_1_at_its_own_rank():
    frames = NOISY[:30, 10:40, :32]
    report, low_rank, _ = separated(frames, config=ROOT / "configs/candes2011.toml", max_iter=150)

    with blas_threads(1):
        expected = twins.pursuit(as_matrix(frames).astype(float), 150)
    assert np.abs(as_matrix(low_rank) - expected).mean() < 0.01
    assert report["windows"][0]["rank"] == np.linalg.matrix_rank(expected, 1e-3) > 10


def test_without_it_a_cut_in_rank_is_reported():
    config = ROOT / "configs/candes2011.toml"
    report, *_ = separated(NOISY, config=config, plain=False, max_iter=100)
    cut = f"L of rank {report['solver']['rank']}, and the background keeps only its leading 10"
    assert any(cut in warning and "--plain" in warning for warning in report["warnings"])


@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_a_papers_config_is_plain_and_still_serves_a_table(config):
    assert separated(GREY, config=config, plain=None, max_iter=2)[0]["settings"]["plain"]
    np.save("table.npy", as_matrix(GREY)[::30].astype(float))
    succeed("decompose", "table.npy", "--config", config, "--max-iter", 2)


@pytest.mark.parametrize(
    ("frames", "unit"),
    [(FRAMES, 1), (GREY.astype(np.uint16) * 16, 16), ((GREY / 100 - 1).astype(np.float32), 0.01)],
    ids=["rgb", "12 bits", "float"],
)
def test_the_parts_and_the_threshold_are_in_the_inputs_units(frames, unit):
    report, low_rank, sparse = separated(frames)

    assert low_rank.dtype == sparse.dtype == np.float32
    np.testing.assert_allclose(low_rank + sparse, frames, atol=1e-3 * unit)
    assert f_measure(255 * masks(), 255 * MASKS) > 0.95
    sizes = np.abs(sparse).reshape(*MASKS.shape, -1).max(axis=-1)
    np.testing.assert_array_equal(masks(), sizes > report["windows"][0]["threshold"])
    separated(frames, threshold=130 * unit)
    np.testing.assert_array_equal(masks(), sizes > 130 * unit)


def test_the_default_threshold_follows_the_noise():
    calm = separated(GREY)[0]["windows"][0]
    noisy = separated(NOISY)[0]["windows"][0]
    assert noisy["noise"] == pytest.approx(6, abs=1)
    assert noisy["threshold"] > calm["threshold"] + 20
    assert masks()[~MASKS].mean() < 0.002


@pytest.mark.parametrize("lamps", [1, 2, 3])
def test_the_rank_is_the_number_of_lights(lamps):
    generator = np.random.default_rng(lamps)
    lit = generator.uniform(0, 200 / lamps, (lamps, 48, 64))
    frames = np.tensordot(generator.uniform(0, 1.2, (COUNT, lamps)), lit, 1)
    frames[MASKS] = 250
    frames += generator.normal(0, 2, frames.shape)
    assert separated(frames.clip(0, 255).astype(np.uint8))[0]["solver"]["rank"] == lamps


def test_a_lamp_that_flickers_with_every_frame_gets_a_component():
    lamp = np.random.default_rng(0).integers(0, 40, (48, 64), np.uint8)
    frames = np.tile(GREY[:50] // 2, (4, 1, 1))
    frames[1::2] += lamp
    assert separated(frames)[0]["solver"]["rank"] == 2


def test_an_s_that_is_not_sparse_is_reported():
    scene = np.random.default_rng(0).integers(0, 256, (48, 64), np.uint8)
    pan = np.array([np.roll(scene, shift, axis=1) for shift in range(30)])
    assert any("S is not sparse" in warning for warning in separated(pan)[0]["warnings"])


@pytest.mark.parametrize(("share", "is_too_thin"), [(0.07, True), (0.2, False)])
def test_a_subsample_that_is_too_thin_is_reported(share, is_too_thin):
    warnings = separated(GREY, subsample=share)[0]["warnings"]
    assert any("Raise --subsample" in warning for warning in warnings) == is_too_thin


def test_the_videos_and_the_factors_show_l_and_s():
    outputs = "arrays,background,foreground,factors,panorama"
    _, low_rank, sparse = separated(GREY, outputs=outputs, lossless=True, rank=3)

    for name, part in (("background", low_rank), ("foreground", np.abs(sparse))):
        shown = watch(f"out/{name}.mkv", "gray").frames
        np.testing.assert_allclose(shown, part.clip(0, 255), atol=0.501)
    factors = np.load("out/factors.npz")
    np.testing.assert_allclose(factors["left"] @ factors["right"].T, as_matrix(low_rank), atol=1e-3)
    assert Path("out/panorama.png").exists()


def test_regions_and_the_least_area_shape_only_the_mask():
    _, whole, _ = separated(GREY)
    _, low_rank, _ = separated(GREY, roi="0,0,32,48", min_area=50)
    np.testing.assert_array_equal(low_rank, whole)
    areas = masks().sum(axis=(1, 2))
    assert not masks()[..., 32:].any()
    assert areas[areas > 0].min() >= 50


def test_a_video_in_grey_at_half_size_in_a_batch(clip):
    options = ("--plain", "--gray", "--scale", 0.5, "--start", 10, "--outputs", "arrays")
    succeed("batch", clip, "-o", "out", *options)
    frames = np.load("out/video.mp4/low_rank.npy") + np.load("out/video.mp4/sparse.npy")
    with av.open(clip) as video:
        luma = np.array([frame.to_ndarray()[:96] for frame in video.decode(video=0)][10:])
    expected = (luma.reshape(30, 48, 2, 64, 2).mean(axis=(2, 4)) - 16) * 255 / 219
    assert np.abs(frames - expected).mean() < 0.6


@pytest.mark.parametrize("given", [list, iter], ids=["list", "stream"])
def test_the_library_gives_the_same_parts(given):
    _, low_rank, sparse = separated(FRAMES)
    parts = list(separate_frames(given(FRAMES), plain=True))
    np.testing.assert_array_equal([part.low_rank for part in parts], low_rank)
    np.testing.assert_array_equal([part.sparse for part in parts], sparse)


@pytest.mark.parametrize(("window", "lengths"), [(20, [20, 20, 20]), (25, [25, 35]), (50, [60])])
def test_windows_that_were_asked_for_leave_no_stub(window, lengths):
    report, low_rank, sparse = separated(GREY, window=window)
    assert [window["frames"] for window in report["windows"]] == lengths
    np.testing.assert_allclose(low_rank + sparse, GREY, atol=1e-3)
    said = [warning for warning in report["warnings"] if "windows" in warning]
    assert len(said) == (len(lengths) > 1)
    assert all(f"in {len(lengths)} windows" in warning for warning in said)


def test_a_window_holds_at_least_as_many_frames_as_the_rank():
    report = separated(GREY, window=8, rank=20, max_iter=1)[0]
    assert [window["frames"] for window in report["windows"]] == [20, 20, 20]
    assert any("raise --window" in warning for warning in report["warnings"])


def test_a_file_longer_than_the_default_window_is_one_matrix():
    frames = np.tile(GREY[:, 16:32, :16], (55, 1, 1))
    assert separated(frames, outputs="arrays")[0]["solver"]["columns"] == 3300


@pytest.mark.slow
def test_a_matrix_that_does_not_fit_is_solved_in_windows(long_clip):
    options = ("--plain", "--max-memory", "390M", "--end", 700, "--outputs", "still", "-o", "out")
    warnings = succeed("separate", long_clip, *options).stderr

    report = read_json("out/report.json")
    lengths = [window["frames"] for window in report["windows"]]
    assert sum(lengths) == 700
    assert max(lengths) - min(lengths) <= 1 < len(lengths)
    assert f"390M of memory, so it was solved in {len(lengths)} windows" in warnings
    assert report["peak_memory_bytes"] <= 390 << 20
    tight = rpca("separate", long_clip, "--plain", "--max-memory", "300M")
    assert_refused(tight, 1, "Raise --max-memory")


@pytest.mark.parametrize(
    "option",
    [["--quick"], ["--camera", "moving"], ["--fit-frames", 20], ["--save-model", "model.npz"]],
    ids=lambda option: option[0],
)
def test_what_would_aid_the_solver_is_refused(clip, option):
    assert_refused(rpca("separate", clip, "--plain", *option), 2, option[0], "--no-plain")


def test_options_that_cannot_be_met_are_refused():
    with pytest.raises(UsageError, match="Add --plain"):
        separated(GREY, plain=False, threshold=20)
    with pytest.raises(UsageError, match="more than the clip's 60 frames"):
        separated(GREY, rank=61)

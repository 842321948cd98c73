import csv
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rpca_cli import Settings, evaluate, separate
from rpca_cli.jobs import compare as comparison
from rpca_cli.jobs.comparing import store
from rpca_cli.jobs.comparing.contenders import Contender
from rpca_cli.jobs.comparing.dataset import Footage
from rpca_cli.jobs.comparing.table import COLUMNS, Outcome, means_of, rows_of
from rpca_cli.jobs.comparing.trial import Trial, TrialResult
from rpca_cli.jobs.scoring.measures import MASK_MEASURES
from tests.sequences import COUNT, FRAMES, LABELS, SCENE, save_changedetection, save_clip
from tests.support import ROOT, assert_refused, contents, read_json, rpca, succeed

PLUGIN = """
import numpy as np
from rpca_cli import Factors, Solution, StopReason

class RowMean:
    name, summary, accepts = "mean", "Not robust.", frozenset()
    own_options = {"offset"}

    def solve(self, matrix, settings, start=None, callback=None):
        mean = matrix.mean(1, keepdims=True) + settings.solver_options.get("offset", 0)
        factors = Factors(mean, np.ones((matrix.shape[1], 1)))
        return Solution(factors, 1, StopReason.CONVERGED, (), settings)

class Broken(RowMean):
    def solve(self, matrix, settings, start=None, callback=None):
        raise ZeroDivisionError("no luck")
"""


@pytest.fixture
def trials(monkeypatch):
    """Lists the trials that are run. They stay in this process, which saves a second on each."""
    started = []

    def run_here(work, jobs, workers):
        started.extend((job.footage.name, job.contender.method) for job in jobs)
        return [(job, work(job)) for job in jobs]

    monkeypatch.setattr(comparison, "run_locally", run_here)
    return started


@pytest.fixture
def plugin(monkeypatch):
    Path("site/mine-1.dist-info").mkdir(parents=True)
    Path("site/mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    Path("site/mine-1.dist-info/entry_points.txt").write_text(
        "[rpca_cli.solvers]\nmean = mine:RowMean\nbroken = mine:Broken\n"
    )
    Path("site/mine.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(Path("site").absolute())
    yield Path("site/mine.py")
    sys.modules.pop("mine", None)


def compare(*arguments):
    """The result of the command, and its rows by their methods."""
    result = succeed("compare", *arguments, "-o", "out")
    return result, {row["method"]: row for row in read_json("out/report.json")["rows"]}


def table(name="comparison.csv"):
    with Path("out", name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_methods_beside_the_baselines(clip):
    truth = clip.parent / "truth.mkv"
    result = succeed("compare", clip, "--methods", "gd,alm", "--rank", 2, "--truth", truth)

    report = read_json("video_compare/report.json")
    assert {"comparison.csv", "comparison.png", "report.html"} <= set(report["files"])
    rows = {row["method"]: row for row in report["rows"]}
    assert list(rows) == ["gd", "alm", "mog2", "median"]
    assert rows["gd"]["f_measure"] > rows["median"]["f_measure"] > 0.3
    assert rows["alm"]["iterations"] > 0
    assert all(row["seconds"] > row["solve_seconds"] > 0 for row in rows.values())
    assert all(row["peak_memory_mib"] > 10 for row in rows.values())
    assert "mog2" in result.stdout
    with Image.open("video_compare/comparison.png") as sheet:
        assert sheet.width > 2 * sheet.height

    separate(clip, "alone", rank=2, outputs="mask")
    scores = evaluate("alone", truth)
    assert [rows["gd"][name] for name in MASK_MEASURES] == [scores[name] for name in MASK_MEASURES]


@pytest.mark.slow
def test_a_sweep_and_the_options_that_are_not_taken(trials):
    save_clip("a")
    options = ("--subsample", "1,0.5", "--rank", 1, "--animals", 2)
    result, rows = compare("a", "--methods", "gd,alm", *options)
    assert [(row["method"], row["subsample"], row["ignored_options"]) for row in table()] == [
        ("gd", "1.0", ""),
        ("gd", "0.5", ""),
        ("alm", "1.0", "rank subsample"),
        *[(name, "", "rank subsample") for name in ("mog2", "median")],
    ]
    assert 0.4 < rows["gd"]["observed"] <= 0.5 < rows["alm"]["observed"]
    assert "do not take --rank, and ran without it: alm, mog2, median." in result.stderr
    assert "compare does not use --animals" in result.stderr


def test_a_folder_in_both_layouts(trials):
    save_changedetection("set/shadow/=a")
    save_changedetection("set/shadow/b", np.roll(LABELS, 6, axis=1))
    save_clip("set/night/c")
    Path("set/night/notes").mkdir()
    result, _ = compare("set", "--methods", "median", "--fps", 25)

    rows = [row for row in table() if row["method"] == "median"]
    names = [(row["category"], row["sequence"]) for row in rows]
    assert names == [("night", "c"), ("shadow", "'=a"), ("shadow", "b")]
    assert [row["mean_error"] for row in rows] == ["0.0", "", ""]
    c, a, b = (float(row["f_measure"]) for row in rows)
    assert a == c > 0.9 > b > 0.4
    means = {row["category"]: row for row in table("means.csv") if row["method"] == "median"}
    assert float(means["shadow"]["f_measure"]) == pytest.approx((a + b) / 2)
    assert float(means["overall"]["f_measure"]) == pytest.approx((c + (a + b) / 2) / 2)
    assert f"Passed over as no sequence: {Path('set/night/notes')}" in result.stderr


def test_a_span_at_half_size_is_scored_against_the_whole_truth(trials):
    save_clip("a")
    _, rows = compare("a", "--methods", "median", "--scale", 0.5, "--start", 4, "--end", 18)
    assert rows["median"]["frames"] == 14
    assert rows["median"]["precision"] > 0.95
    assert rows["median"]["recall"] > 0.5
    assert rows["median"]["mean_error"] < 1


def test_a_true_background_and_a_region(trials):
    save_clip("a")
    Image.fromarray(SCENE + 3).save("true.png")
    _, rows = compare("a", "--methods", "median", "--truth", "true.png", "--roi", "0,0,64,24")
    assert rows["median"]["mean_error"] == 3
    assert rows["median"]["recall"] == pytest.approx(0.5, abs=0.06)


def test_it_resumes(trials, monkeypatch):
    save_clip("set/a")
    save_changedetection("set/b")
    command = ("set", "--methods", "median")
    save = comparison.TrialStore.save

    def save_three(place, *arguments):
        if len(trials) > 3:
            raise MemoryError
        save(place, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(comparison.TrialStore, "save", save_three)
        assert rpca("compare", *command, "-o", "out").returncode == 1
    assert not Path("out/report.json").exists()
    # The figures are tested elsewhere, and take most of a run's time.
    monkeypatch.setattr(comparison, "write_plot", lambda *_: False)

    def redone(*options):
        trials.clear()
        compare(*command, *options)
        return trials

    assert redone() == [("b", "mog2")]
    before = [row | {"status": "skipped"} for row in table()]
    assert redone() == []
    assert table() == before
    assert redone("--rank", 3) == []
    Path("set/b/temporalROI.txt").write_text("5 10\n")
    Path("out/trials/a/mog2/mask.jpg").unlink()
    assert redone() == [("a", "mog2"), ("b", "median"), ("b", "mog2")]
    assert len(redone("--overwrite")) == len(redone("--gray")) == 4


def test_a_broken_sequence_stops_no_other(trials):
    save_clip("set/good")
    save_changedetection("set/short", LABELS[:5])
    save_changedetection("set/empty")
    shutil.rmtree("set/empty/input")
    result = rpca("compare", "set", "--methods", "median", "--fps", 25, "-o", "out")
    assert result.returncode == 1
    empty, short = result.stderr.splitlines()
    assert empty.startswith("error: empty: median, mog2: ")
    assert "truth ends after 5 frames" in short
    assert [row["status"] for row in table()[::2]] == ["failed", "done", "failed"]
    assert {(row["failed"], row["f_measure"]) for row in table("means.csv")} == {("2", "")}


@pytest.mark.slow
def test_plugins(trials, plugin, clip):
    result = rpca("compare", clip, "--methods", "gd,mean,broken", "-o", "out")
    assert result.returncode == 1
    assert "broken: ZeroDivisionError: no luck" in result.stderr
    gd, mean, *_ = read_json("out/report.json")["rows"]
    assert gd["matrix_note"] is None
    assert "takes no missing entries" in mean["matrix_note"]
    assert f"mean: {mean['matrix_note']}" in result.stderr

    plugin.write_text(PLUGIN + "# Edited.\n")
    trials.clear()
    compare(clip, "--methods", "gd,mean")
    assert trials == [("video.mp4", "mean")]


def test_a_mean_is_over_the_sequences_whose_truth_allows_it():
    row = dict.fromkeys(COLUMNS) | {"method": "gd", "category": "a", "status": "done"}
    scored = [row | {"mean_error": error, "psnr": 30.0} for error in (1.0, 3.0)]
    mean, _ = means_of([*scored, row])
    assert (mean["sequences"], mean["mean_error"], mean["f_measure"]) == (3, 2.0, None)


def test_only_its_own_results_are_replaced(trials):
    save_clip("a")
    separate("a", "out", outputs="still")
    command = ("compare", "a", "--methods", "median", "-o", "out")
    assert_refused(rpca(*command), 1, "Add --overwrite")
    mine = Path("out/trials/a/median/mask.jpg")
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    before = contents("out")
    assert_refused(rpca(*command, "--overwrite"), 1, "mask.jpg was not written by rpca")
    assert contents("out") == before


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("set/a --methods gd,mog", 2, "'mog2'?"),
        ("set/a --subsample 1,half", 2, "such as 1,0.5,0.2"),
        ("set/a --subsample 0,5", 2, "above 0"),
        ("set/a --subsample nan", 2, "above 0"),
        ("set --truth small.npy", 2, "Leave out --truth"),
        ("set/a --truth small.npy", 1, "64x48 and the truth 8x48"),
        ("set/a --truth long.npy", 1, f"result ends after {COUNT} frames"),
        ("set/a --start 99", 1, "Start earlier"),
        ("set/a -o set/a", 1, "is the input"),
        ("videos", 1, "no frames and no sequence"),
        ("-", 1, "is a stream"),
    ],
)
def test_refusals(trials, arguments, code, words):
    save_changedetection("set/a")
    np.save("small.npy", LABELS[..., :8])
    np.save("long.npy", np.concatenate([LABELS, LABELS]))
    Path("videos").mkdir()
    Path("videos/a.mp4").write_bytes(FRAMES.tobytes())
    assert_refused(rpca("compare", "--methods", "median", *arguments.split()), code, words)
    assert not list(Path().glob("*_compare"))


def test_the_help_lists_only_what_is_used():
    shown = succeed("compare", "--help").stdout
    assert all(flag in shown for flag in ("--subsample", "--rank", "--scale"))
    assert not any(flag in shown for flag in ("--animals", "--quick", "--even", "--outputs"))


def test_a_stored_comparison_is_resumed_and_keeps_its_columns(trials, monkeypatch):
    """Never regenerate these files."""
    shutil.copytree(ROOT / "tests/stored/v4/comparison", ".", dirs_exist_ok=True)
    for path in Path("set/night/a").iterdir():
        # The time that the trials record; git does not keep it.
        os.utime(path, ns=(10**18, 10**18))
    old = read_json("out/report.json")
    old_means = table("means.csv")
    monkeypatch.setattr(store, "__version__", old["rpca_version"])
    _, rows = compare("set", "--methods", "median", "--threads", 1)
    assert trials == []
    assert set(old) <= set(read_json("out/report.json"))
    for row in old["rows"]:
        assert (row | {"status": "skipped"}).items() <= rows[row["method"]].items()
        assert list(row) == list(table()[0])[: len(row)]
    assert old_means[0].items() <= table("means.csv")[0].items()


@pytest.mark.slow
def test_plain_gives_every_method_the_whole_matrix(trials, plugin):
    save_clip("a")
    options = ("--plain", "--threshold", 60, "--solver-option", "offset=5", "--gray")
    result, rows = compare("a", "--methods", "gd,mean", *options)
    for name in ("gd", "mean"):
        matrix = [rows[name][key] for key in ("matrix_rows", "matrix_columns", "matrix_note")]
        assert matrix == [SCENE.size, COUNT, None]
    low_rank = FRAMES.mean(axis=0) + 5
    assert rows["mean"]["mean_error"] == pytest.approx(np.abs(low_rank - SCENE).mean(), abs=0.05)
    assert rows["mean"]["recall"] == (np.abs(FRAMES - low_rank) > 60)[LABELS > 0].mean()
    assert "--solver-option offset, and ran without it: gd, mog2, median." in result.stderr
    assert "--plain" not in result.stderr


def test_a_matrix_that_was_split_for_lack_of_memory_is_noted():
    whole = {"matrix_columns": 900, "windows": 1, "takes_missing": False}
    split = whole | {"matrix_columns": 300, "windows": 3}
    trial = Trial(Footage("a", None, Path("a")), Contender("gd", Settings()))
    outcomes = [Outcome(trial, "done", TrialResult(cells, 0, {}, [])) for cells in (whole, split)]
    first, second = (row["matrix_note"] for row in rows_of(outcomes))
    assert first is None
    assert "solved 3 windows, where another method solved 1. Raise --max-memory" in second

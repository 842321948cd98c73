"""No command replaces or deletes a file that it did not write."""

import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rpca_cli import OutputError, Settings, decompose, separate
from rpca_cli.batch.tasks import Task, run_task
from rpca_cli.outputs.store.ownership import our_results, stranger_in
from tests.footage import ffmpeg
from tests.support import ROOT, assert_refused, contents, read_json, rpca, succeed

STORED = ROOT / "tests/stored/v1"
CLIP = STORED / "clip.mp4"


def mine(name, text="mine"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def assert_untouched(name, **options):
    """`separate --overwrite` names the file, and changes nothing anywhere."""
    before = contents("."), sorted(Path().rglob("*"))
    with pytest.raises(OutputError, match="not replaced") as refusal:
        separate(CLIP, "out", overwrite=True, **options)
    assert str(refusal.value).startswith(f"{Path(name)} ")
    assert (contents("."), sorted(Path().rglob("*"))) == before


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (["separate", CLIP], "background.png"),
        (["batch", CLIP], "index.html"),
        (["batch", CLIP], "summary.csv"),
        (["batch", CLIP], "summary.json"),
        (["demo"], "input.mp4"),
        (["compare", CLIP], "comparison.csv"),
        (["decompose", "matrix.npy"], "low_rank.npy"),
        (["reproduce", "candes-table1", "--quick"], "table.md"),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_every_command_refuses(command, name):
    np.save("matrix.npy", np.ones((5, 5)))
    mine(f"out/{name}")
    assert_refused(rpca(*command, "-o", "out", "--overwrite"), 1, name, "not written by rpca")
    assert list(Path("out").iterdir()) == [Path("out", name)]
    assert contents("out") == {name: b"mine"}


@pytest.mark.parametrize(
    "name",
    [
        "frames.csv",
        "report.json",
        ".rpca-lock",
        ".rpca-partial",
        ".rpca-partial/notes.txt",
        ".rpca-ready/notes.txt",
        ".rpca-ready/mask.mkv",
    ],
)
def test_a_file_of_the_users_in_our_place(name):
    mine(f"out/{name}")
    assert_untouched(f"out/{name}")


@pytest.mark.parametrize("name", ["mask.mkv", ".rpca-lock", ".rpca-partial", ".rpca-ready"])
@pytest.mark.parametrize("target", ["other", "other/mask.mkv", "nowhere"])
def test_a_link_is_neither_replaced_nor_followed(name, target):
    shutil.copytree(STORED / "with-checksums", "other")
    shutil.copytree(STORED / "with-checksums", "out")
    Path("out", name).unlink(missing_ok=True)
    Path("out", name).symlink_to(Path(target).absolute())
    assert_untouched(f"out/{name}")


@pytest.mark.parametrize("text", ['{"schema_version": 1, "files": ["thesis.tex"]}', "[]", "7"])
def test_someone_elses_report_is_not_a_list_of_things_to_delete(text):
    mine("out/report.json", text)
    mine("out/thesis.tex")
    assert_untouched("out/report.json")


def test_a_result_that_was_edited_is_the_users():
    separate(CLIP, "out")
    table = Path("out/frames.csv")
    table.write_bytes(table.read_bytes().replace(b"0.04", b"0.05"))
    assert_untouched(table)

    separate(CLIP, "out", overwrite=True, outputs="mask")
    assert set(contents("out")) == {"mask.mkv", "report.json", "frames.csv"}


def test_a_file_that_appears_during_the_run():
    with pytest.raises(OutputError, match=r"mask\.mkv was not written"):
        separate(CLIP, "out", overwrite=True, progress=lambda *_: mine("out/mask.mkv"))
    assert contents("out") == {"mask.mkv": b"mine"}


def test_a_file_that_appears_after_a_run_was_killed_while_moving():
    separate(CLIP, "next")
    mine("out/background.png")
    Path("next").rename("out/.rpca-ready")
    assert_untouched("out/background.png")


def test_only_a_model_is_replaced_by_a_model():
    np.savez("data.npz", header="readings")
    mine("notes.txt")
    shutil.copy(STORED / "model.npz", "model.npz")
    Path("link.npz").symlink_to("model.npz")
    for name in ("data.npz", "notes.txt", "link.npz"):
        assert_untouched(name, save_model=name)

    separate(CLIP, "out", overwrite=True, save_model="model.npz", gray=True)
    assert json.loads(str(np.load("model.npz")["header"]))["frames"]["channels"] == 1
    assert not list(Path().glob(".*"))


def test_a_batch_leaves_what_the_user_put_among_its_results():
    folder = Path("out/clip.mp4")
    mine(folder / ".rpca-parts/notes.txt")
    assert run_task(Task(CLIP, folder, Settings(), False)).status == "done"
    mine(folder / "background.png")
    before = contents("out")
    assert "clip.mp4/.rpca-parts/notes.txt" in before

    assert "background.png was not" in run_task(Task(CLIP, folder, Settings(), True)).error
    assert contents("out") == before


def test_everything_that_we_write_is_known_with_or_without_checksums():
    np.save("floats.npy", np.random.default_rng(0).random((6, 24, 32), np.float32))
    separate(CLIP, "videos", outputs="all")
    separate("floats.npy", "exact", outputs="all", lossless=True)
    decompose(np.ones((5, 5)), "matrix")
    for folder in map(Path, ("videos", "exact", "matrix")):
        assert stranger_in(folder) is None
        assert our_results(folder, "report.json") == set(folder.iterdir())
        report = read_json(folder / "report.json")
        assert set(report.pop("sha256")) == set(report["files"]) - {"report.json"}
        (folder / "report.json").write_text(json.dumps(report))
        assert our_results(folder, "report.json") == set(folder.iterdir())


@pytest.mark.parametrize("name", ["result", "with-checksums", "batch/clip.mp4"])
def test_stored_results_are_ours(name):
    shutil.copytree(STORED / name, "out", copy_function=shutil.copyfile)
    separate(CLIP, "out", overwrite=True, outputs="frames")
    assert set(contents("out")) == {"frames.csv", "report.json"}


@pytest.mark.slow
def test_a_stored_summary_is_ours_until_it_is_edited():
    shutil.copytree(STORED / "summary", "out", copy_function=shutil.copyfile)
    succeed("batch", CLIP, "-o", "out", "--outputs", "mask")
    assert set(read_json("out/summary.json")["sha256"]) == {"index.html", "summary.csv"}
    with Path("out/summary.csv").open("a") as table:
        table.write("checked by me\n")
    assert_refused(rpca("batch", CLIP, "-o", "out"), 1, "summary.csv", "changed")


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("frames.csv", mine),
        ("background.png", lambda path: Image.new("RGB", (64, 48)).save(path)),
        ("background.mp4", lambda path: ffmpeg("-i", CLIP, path)),
        ("events.json", lambda path: os.utime(path, (time.time() + 3600,) * 2)),
    ],
)
def test_a_file_replaced_in_a_result_without_checksums(name, change):
    shutil.copytree(STORED / "result", "out", copy_function=shutil.copyfile)
    change(f"out/{name}")
    assert_untouched(f"out/{name}")

from pathlib import Path

import pytest

from rpca_cli import Settings, UsageError, decompose, separate
from rpca_cli.settings.config import load_settings
from tests.problems import corrupted, relative_error
from tests.support import ROOT, assert_refused, read_json, rpca, succeed

TEXT = '# Café camera\nmethod = "riemannian"\nrank = 2\nmax-iter = 7\noutputs = ["mask"]\n'
PAPERS = sorted((ROOT / "configs").glob("*.toml"))


def test_flags_win(clip):
    Path("my.toml").write_text(TEXT + "gray = true\n", "utf-8")
    succeed("separate", clip, "--config", "my.toml", "--rank", 1, "--no-gray")
    settings = read_json("video_rpca/report.json")["settings"]
    assert [settings[key] for key in ("method", "rank", "gray")] == ["riemannian", 1, False]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_as_editors_save_it(encoding, newline):
    Path("my.toml").write_text(TEXT, encoding, newline=newline)
    expected = Settings(method="riemannian", rank=2, max_iter=7, outputs=("mask",))
    assert load_settings(Settings, "my.toml", {}) == expected


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ('Method = "GD-Partial "\nvariant = "Paper"', {"method": "gd-partial", "variant": "paper"}),
        ('config_version = "1"\nrank = " 2"\nscale = "0.5"', {"rank": 2, "scale": 0.5}),
        ("\xa0max-iter\xa0=\u202f1e3\u200b\n\x1a", {"max_iter": 1000}),
        ("```toml\nrank = 2\n```\n", {"rank": 2}),
        ('gray = True\nstrict = "FALSE"', {"gray": True}),
        ("outputs = [\u201cMask\u201d]", {"outputs": ("mask",)}),
        ('start = "4.8\xa0S"\nmax_memory = "2\xa0gb"', {"start": "4.8s", "max_memory": 2**31}),
        ("background = 'A\xa0#True\\n.png'", {"background": "A\xa0#True\\n.png"}),
    ],
)
def test_as_people_type_it(typed, meant):
    Path("my.toml").write_text(typed, "utf-8")
    assert load_settings(Settings, "my.toml", {}) == Settings(**meant)


def test_a_legacy_code_page_may_be_in_comments_only():
    Path("my.toml").write_text(TEXT, "cp1252")
    assert load_settings(Settings, "my.toml", {}).rank == 2
    Path("my.toml").write_text(TEXT + 'background = "café.png"', "cp1252")
    with pytest.raises(UsageError, match=r"Line 6 .* UTF-8"):
        load_settings(Settings, "my.toml", {})


def test_an_unknown_key_gets_the_nearest(clip):
    Path("my.toml").write_text("corruptoin = 0.1")
    assert_refused(rpca("separate", clip, "--config", "my.toml"), 2, "my.toml", "'corruption'?")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("rank = 1.5", "whole number"),
        ("rank = true", "whole number"),
        ('gray = "yes"', "true or false"),
        ("rank: 2", "not valid TOML"),
        ("config_version = 2", "Upgrade"),
        ('config_version = "one"', "Write config_version = 1"),
        ("method = gd", "quotes"),
        ("scale = 0,5", "decimal point"),
        (r'background = "C:\Users\a.png"', "single quotes"),
        (r'background = "D:\new\tank.png"', "single quotes"),
        ("max-iter = 1\nmax_iter = 2", "Keep one"),
        ("[separate]\nrank = 1", "section"),
    ],
)
def test_bad_values(text, words):
    Path("my.toml").write_text(text)
    with pytest.raises(UsageError, match=words):
        load_settings(Settings, "my.toml", {})


def test_there_is_a_file_for_each_paper():
    methods = {load_settings(Settings, path, {}).method for path in PAPERS}
    assert methods >= {"alm", "gd", "gd-partial", "riemannian", "double-threshold"}


@pytest.mark.slow
@pytest.mark.parametrize("path", PAPERS, ids=lambda path: path.stem)
def test_the_papers_files_run(clip, path):
    assert separate(clip, config=path, outputs="mask").report["settings"]["variant"] == "paper"
    matrix, truth = corrupted(500, 400, 2, 0.02)
    known = {} if "candes" in path.stem else {"rank": 2, "corruption": 0.1}
    found = decompose(matrix, config=path, tol=1e-8, **known).low_rank
    assert relative_error(found, truth) < 1e-4


@pytest.mark.parametrize("name", ["yi2016", "yi2016-partial"])
def test_a_papers_rank_is_lowered_to_a_short_clip_with_a_warning(name, clip):
    config = ROOT / "configs" / f"{name}.toml"
    result = separate(clip, config=config, end=9, outputs=["mask"])
    assert "--rank 10 is more than the 9 frames" in " ".join(result.report["warnings"])

"""The HTML pages, in headless Chromium."""

import csv
import shutil
import subprocess
from pathlib import Path

import cv2
import numpy as np
import pytest

from rpca_cli import Settings, separate
from rpca_cli.jobs import compare as comparison
from rpca_cli.media.frames import FrameFormat
from rpca_cli.media.opening import open_source
from rpca_cli.media.writing.videos import Encoding
from rpca_cli.separation.grids import black_frame
from rpca_cli.settings.config import load_settings
from tests.footage import encode
from tests.media.test_encoders import write
from tests.outputs.test_event_clips import FRAMES, cut, is_encoded
from tests.sequences import save_clip
from tests.squares import RATE, snowy_night, squares, with_beeps
from tests.support import read_json, rpca, wait_for, with_rpca_on_path

sync_api = pytest.importorskip("playwright.sync_api", reason="needs the dev extra")
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on the PATH"),
]

NAME = "<b>bold \"and\" 'quoted' & #1 50%.mp4"
LOCAL = ("file:", "data:", "blob:")
NO_NETWORK = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture
def page():
    """A tab that fails the test on a script error, or on a request that leaves the disk."""
    trouble = []
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=NO_NETWORK)
        tab = browser.new_page(offline=True)
        tab.on("pageerror", lambda error: trouble.append(error))
        tab.on("request", lambda r: r.url.startswith(LOCAL) or trouble.append(r.url))
        yield tab
        browser.close()
    assert trouble == []


def test_a_report(page, clip):
    separate(shutil.copy(clip, NAME), "out", max_iter=1)
    page.goto(Path("out/report.html").absolute().as_uri())

    assert page.inner_text("h1") == NAME
    assert page.locator("b").count() == 0
    assert "did not converge" in page.inner_text(".warning")
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    components = read_json("out/report.json")["components"]["weights"]
    assert widths == [128] * (10 + len(components))

    before = page.locator("#compare").screenshot()
    page.fill("#split", "5")
    assert page.locator("#compare").screenshot() != before

    page.wait_for_function("player.readyState >= 1")
    assert page.evaluate("[player.videoWidth, player.duration]") == [128, 1.6]
    width = page.locator("#motion").bounding_box()["width"]
    page.click("#motion", position={"x": 0.75 * width, "y": 20})
    page.click("button[data-video='background.mp4']")
    page.wait_for_function("player.readyState >= 2 && player.src.endsWith('background.mp4')")
    assert page.evaluate("player.currentTime") == pytest.approx(1.2, abs=0.02)


def square_in(pane):
    """Where the bright square is across one of the viewer's panes, in the frames' pixels."""
    shot = cv2.imdecode(np.frombuffer(pane.screenshot(), np.uint8), cv2.IMREAD_GRAYSCALE)
    shot = cv2.resize(shot, (64, 48), interpolation=cv2.INTER_AREA)[22:28, 1:-1].mean(axis=0)
    columns = np.flatnonzero(shot > 170)
    return columns[0] + 1 if len(columns) else None


@pytest.mark.parametrize(("name", "shown"), [("in.mp4", 9), ("in.npy", 8)])
def test_the_viewer_shows_the_three_parts_at_a_chosen_moment(page, name, shown):
    frames = squares(26, range(26))[0]
    np.save("in.npy", frames)
    encode(frames, "in.mp4", "-pix_fmt", "yuv420p", "-crf", 12)
    separate(name, "out", start=3)
    page.goto(Path("out/report.html").absolute().as_uri())
    assert page.locator("h2").all_inner_texts()[0].startswith("Phases")

    page.fill("#moment", "6")
    sync_api.expect(page.locator("#moment-label")).to_contain_text(f"Frame {shown},")
    panes = page.locator("#panes .view").all()
    place = pytest.approx(2 * shown, abs=1)
    # A video is painted a little after its seek is over.
    wait_for(lambda: [square_in(pane) for pane in panes] == [place, None, place], 30)


def test_events_lead_when_only_they_are_asked_for(page, clip):
    separate(clip, "out", outputs="events,html")
    page.goto(Path("out/report.html").absolute().as_uri())
    events, panes = (page.locator(name).bounding_box()["y"] for name in ("#events", "#panes"))
    assert events < panes


def test_repeated_frames_play_and_seek(page):
    kind, levels = FrameFormat(96, 64), [40, 120, 200]
    pictures = [black_frame(kind, [level, 128, 128]).astype(np.uint8) for level in levels]
    write("held.mp4", kind, [each for each in pictures for _ in range(110)], Encoding(qp=14))
    Path("player.html").write_text("<video id=player src=held.mp4 muted></video>")
    page.goto(Path("player.html").absolute().as_uri())
    page.wait_for_function("player.readyState >= 2")

    for number in (300, 60, 200, 329):
        page.evaluate(f"player.currentTime = {(number + 0.5) / 25}")
        page.wait_for_function("!player.seeking")
        shot = np.frombuffer(page.locator("#player").screenshot(), np.uint8)
        shown = np.median(cv2.imdecode(shot, cv2.IMREAD_GRAYSCALE))
        assert shown == pytest.approx((levels[number // 110] - 16) * 255 / 219, abs=20)
    page.evaluate("player.currentTime = 12.5; player.play()")
    page.wait_for_function("player.ended && !player.error")


def test_a_batchs_index(page, clip):
    Path("in").mkdir()
    shutil.copy(clip, Path("in", NAME))
    encode(np.full((10, 96, 128, 3), 90, np.uint8), "in/0 still.mp4")
    Path("in/<i>broken.mp4").write_text("no video")
    rpca("batch", "in", "-o", "out")
    page.goto(Path("out/index.html").absolute().as_uri())
    names = page.locator("tbody td:nth-child(2)")

    assert page.locator("b, i").count() == 0
    assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [128] * 2
    page.click("#motion")
    assert names.all_inner_texts() == [NAME, "0 still.mp4", "<i>broken.mp4"]
    page.click("#motion")
    assert names.all_inner_texts()[-1] == NAME
    page.click("tbody tr:last-child a")
    sync_api.expect(page.locator("h1")).to_have_text(NAME)


def test_a_copied_and_an_encoded_clip_play(page):
    video = with_beeps(FRAMES[:50], Path("in.mp4"), "aac", "-g", 20, "-sc_threshold", 0)
    _, clips = cut(open_source(video), range(20, 30), range(32, 42))
    assert [is_encoded(clip) for clip in clips] == [False, True]

    for clip in clips:
        Path("player.html").write_text(f"<video id=player src={clip} muted autoplay></video>")
        page.goto(Path("player.html").absolute().as_uri())
        page.wait_for_function("player.ended || player.error")
        assert page.evaluate("player.error") is None
        assert page.evaluate("player.videoWidth") == FRAMES.shape[2]
        assert page.evaluate("player.duration") == pytest.approx(10 / RATE, abs=0.15)
        assert page.evaluate("player.webkitAudioDecodedByteCount") > 0


@pytest.fixture(scope="module")
def yard(tmp_path_factory):
    """Three visits: a small one along the top, a large one along the bottom, and the top again."""
    frames, _ = squares(130, size=(96, 128))
    for first, top, side in ((10, 8, 10), (50, 60, 20), (95, 14, 14)):
        for step in range(22):
            frames[first + step, top : top + side, 10 + 4 * step :][:, :side] = 235
    path = tmp_path_factory.mktemp("yard") / f"=$(touch owned) `a`; <!--<script>\n{NAME}"
    return encode(frames, path, "-pix_fmt", "yuv420p", "-crf", 10, "-timecode", "22:00:00:00")


def saved(page, button):
    with page.expect_download() as download:
        page.click(button)
    return Path(download.value.path())


def test_a_drawn_region_gives_the_events_that_the_page_promised(page, yard):
    separate(yard, "out", outputs="events,html", pad=2, ignore="0,0,4,4")
    page.goto(Path("out/report.html").absolute().as_uri())
    page.click("#draw-ignore")
    size = page.locator("#map").bounding_box()
    for x, y in ((0.02, 0.5), (0.98, 0.5), (0.98, 0.98), (0.02, 0.7), (0.02, 0.5)):
        page.click("#map", position={"x": x * size["width"], "y": y * size["height"]})
    assert page.locator("#events .cut").count() == 1
    target = {"x": 0.02 * size["width"], "y": 0.98 * size["height"]}
    page.locator("#corners button").last.drag_to(page.locator("#map"), target_position=target)
    assert page.inner_text("#promise") == "Of 3 events, 1 would go and 2 would stay."
    goes = page.eval_on_selector_all("#events li", "all => all.map(each => each.matches('.goes'))")

    command = ["bash", "-c", page.text_content("#command")]
    subprocess.run(command, env=with_rpca_on_path(), check=True, capture_output=True)

    before, after = (read_json(f"{each}/events.json")["events"] for each in ("out", "out_take2"))
    assert goes == [False, True, False]
    assert after == [event for event, gone in zip(before, goes, strict=True) if not gone]
    assert not Path("owned").exists()
    used = read_json("out_take2/report.json")["settings"]
    config = load_settings(Settings, saved(page, "#save-config"), {})
    assert (list(config.ignore), config.pad) == (used["ignore"], 2)
    assert [region.count(",") for region in config.ignore] == [3, 7]


def test_events_are_played_sorted_and_kept_by_keyboard_on_a_phone(page, yard):
    separate(Path(shutil.copy(yard, ".")).name, "out", outputs="events,html")
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(Path("out/report.html").absolute().as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("b").count() == 0

    page.select_option("#order", "size")
    assert page.locator("#events strong").all_inner_texts() == ["22:00:02", "22:00:03", "22:00:00"]
    page.focus("#events li button")
    page.keyboard.press("Enter")
    page.wait_for_function("(video = byId('event-video')).currentTime > 2.8 && video.paused")
    assert page.evaluate("video.currentTime") < 3.7
    for key in ("k", "ArrowRight", "ArrowRight", "k"):
        page.keyboard.press(key)
    assert page.inner_text("#playing").startswith("Event 1 ")

    # With the footage gone, the page plays its own pictures.
    Path(yard.name).unlink()
    page.reload()
    page.click("#events li button")
    page.wait_for_function("byId('event-video').hidden")
    page.wait_for_function(
        "(first) => byId('still').src !== first", arg=page.get_attribute("#still", "src")
    )
    with saved(page, "#save-kept").open(newline="") as file:
        rows = [(r["event"], r["first_frame"], r["file"]) for r in csv.DictReader(file)]
    assert rows == [("1", "10", f"'{yard.name}"), ("2", "50", f"'{yard.name}")]

    page.focus("#draw-roi")
    for key in ("Enter", "Enter", "ArrowUp", "Shift+ArrowLeft", "+"):
        page.keyboard.press(key)
    assert page.inner_text("#region-list code") == "--roi 42,30,64,31,85,32,85,64,43,64"


def test_a_comparison(page, monkeypatch):
    monkeypatch.setattr(
        comparison, "run_locally", lambda work, jobs, workers: [(job, work(job)) for job in jobs]
    )
    name = "<i>$x^ & 'y'"
    save_clip(f"set/{name}/{name}")
    save_clip("set/night/b")
    assert rpca("compare", "set", "--methods", "median", "-o", "out").returncode == 0
    page.goto(Path("out/report.html").absolute().as_uri())

    assert page.locator("i").count() == 0
    assert name in page.locator("h2").all_inner_texts()
    assert page.locator(".sequence summary").all_inner_texts() == [f"{name}/{name}", "night/b"]
    pictures = page.locator(".sequence[open] .sheet tbody tr:last-child img")
    titles = pictures.evaluate_all("images => images.map((image) => image.alt)")
    assert titles == ["input", "truth", "background", "sparse", "mask"]
    widths = page.locator("img").evaluate_all("images => images.map((image) => image.naturalWidth)")
    assert widths[0] > 1000
    assert widths[1:] == [64] * 20


def test_dismissed_motion_is_behind_one_switch(page):
    np.save("in.npy", snowy_night())
    separate("in.npy", "out", outputs="events,html", fps=10, roi="circle:80,60,90")
    page.goto(Path("out/report.html").absolute().as_uri())
    cards = page.locator("#events li:visible")
    assert cards.count() == 1
    assert "Of 1 events" in page.inner_text("#promise")
    assert "--roi circle:80,60,90" in page.inner_text("#command")

    page.check("#show-dismissed")
    assert cards.count() == 2
    page.click("#events .dismissed button")
    assert "many similar specks" in page.inner_text("#playing")

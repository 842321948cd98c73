"""The HTML pages, in headless Chromium."""

import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest

from rpca_cli import separate
from rpca_cli.media.frames import FrameFormat
from rpca_cli.media.opening import open_source
from rpca_cli.media.writing.videos import Encoding
from rpca_cli.separation.grids import black_frame
from tests.footage import encode
from tests.media.test_encoders import write
from tests.outputs.test_event_clips import FRAMES, cut, is_encoded
from tests.squares import RATE, with_beeps
from tests.support import read_json, rpca

sync_api = pytest.importorskip("playwright.sync_api", reason="needs the dev extra")
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on the PATH"),
]

NAME = "<b>bold \"and\" 'quoted' & #1 50%.mp4"
NO_NETWORK = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture
def page():
    """A tab that fails the test on a script error, or on a request that leaves the disk."""
    trouble = []
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=NO_NETWORK)
        tab = browser.new_page(offline=True)
        tab.on("pageerror", lambda error: trouble.append(error))
        tab.on("request", lambda r: r.url.startswith(("file:", "data:")) or trouble.append(r.url))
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
    assert widths == [128] * (6 + len(components))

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

import json
import os
import signal
import subprocess
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from rpca_cli import InputError, UsageError, separate, separate_frames
from tests.footage import encode, f_measure, watch
from tests.squares import squares
from tests.support import RPCA, contents, read_json

FRAMES, MASKS = squares(220, range(30, 50), range(190, 220))
needs_fifo = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Windows has no named pipes")


def masks_of(frames, **options):
    return np.array([each.mask for each in separate_frames(iter(frames), **options)])


def fed(data):
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").absolute().write_bytes, args=[data], daemon=True).start()
    return "pipe"


@needs_fifo
@pytest.mark.parametrize("name", ["in.mkv", "in.ts", "in.y4m", "in.h264"])
def test_a_named_pipe_gives_every_frame_and_event(name):
    data = encode(FRAMES[:80], name, "-pix_fmt", "yuv420p", "-crf", 8, "-q:v", 2).read_bytes()
    result = separate(fed(data), "out", outputs="mask,events,foreground,boxes", min_area=20)
    assert result.warnings == []
    assert f_measure(watch("out/mask.mkv", "gray").frames, 255 * MASKS[:80]) > 0.85
    assert watch("out/foreground.mp4").times == pytest.approx(np.arange(80) / 25)
    (event,) = read_json("out/events.json")["events"]
    assert (event["first_frame"], event["last_frame"]) == (30, 49)


@needs_fifo
def test_a_stream_that_breaks_off_is_kept_with_a_warning():
    data = encode(FRAMES[:40], "in.mkv", "-c:v", "ffv1").read_bytes()
    result = separate(fed(data[: len(data) // 2]), "out", outputs="frames")
    assert 15 < result.report["input"]["frames"] < 25
    assert any("broke off" in line or "missing" in line for line in result.warnings)


@needs_fifo
@pytest.mark.parametrize(("data", "words"), [(b"", "is empty"), (b"words\n" * 99, "no video")])
def test_a_pipe_without_video_is_refused(data, words):
    with pytest.raises(InputError, match=words):
        separate(fed(data), "out")
    assert not Path("out").exists()


@pytest.mark.parametrize("name", ["clips", "edl"])
def test_what_needs_the_file_is_refused_before_anything_is_read(name):
    with pytest.raises(UsageError, match=f"--outputs {name} needs the recording as a file"):
        separate("-", "out", outputs=name)


@pytest.mark.slow
@needs_fifo
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_events_come_as_they_end_and_a_signal_finishes_a_stalled_stream(number):
    data = encode(FRAMES, "in.mkv", "-c:v", "ffv1", "-pix_fmt", "yuv420p").read_bytes()
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*RPCA, "separate", "-", "--json", "-q"], **pipes) as process:
        guard = threading.Timer(240, process.kill)
        guard.start()
        process.stdin.write(data)
        process.stdin.flush()
        first = json.loads(process.stdout.readline())
        process.send_signal(number)
        process.send_signal(number)
        code = process.wait()
        guard.cancel()
        assert (code, process.stderr.read()) == (0, b"")
        printed = [first, *map(json.loads, process.stdout)]
    assert (first["first_frame"], first["last_frame"]) == (30, 49)
    assert printed == read_json("stdin_rpca/events.json")["events"]
    report = read_json("stdin_rpca/report.json")
    assert set(contents("stdin_rpca")) == set(report["files"])
    for name in ("mask.mkv", "background.mp4"):
        assert len(watch(f"stdin_rpca/{name}").frames) == report["input"]["frames"]
    assert report["input"]["frames"] >= report["lead_in_frames"] == 125


@pytest.mark.slow
def test_the_delay_and_the_memory_are_bounded():
    read, waits, held = 0, [], []

    def endless():
        nonlocal read
        while True:
            read += 1
            yield FRAMES[read % len(FRAMES)].copy()

    try:
        for result in separate_frames(endless(), window=200, fps=5, fit_frames=16):
            waits.append(read - 1 - result.number)
            if result.number == 50:
                tracemalloc.start()
            if result.number in (350, 650):
                held.append(tracemalloc.get_traced_memory()[1])
            if result.number == 650:
                break
    finally:
        tracemalloc.stop()
    assert max(waits) <= 25 + 8
    assert min(waits) <= 8
    assert held[1] < 1.1 * held[0]


def test_a_cut_and_a_thing_that_leaves_are_learnt():
    after, truth = squares(120, range(100, 115), seed=1)
    after[:40, 4:16, 40:56] = 230
    masks = masks_of([*FRAMES[:60], *after], fps=5)
    assert f_measure(255 * masks[:60], 255 * MASKS[:60]) > 0.9
    assert f_measure(255 * masks[120:], 255 * truth[60:]) > 0.9


@pytest.mark.parametrize("count", [1, 3])
def test_a_stream_shorter_than_the_lead_in(count):
    assert masks_of(FRAMES[:count]).shape == MASKS[:count].shape


def test_the_chosen_solver_makes_every_model(monkeypatch):
    from rpca_cli import Settings
    from rpca_cli.solvers.registry import solver_for

    kind, calls = type(solver_for(Settings(method="riemannian"))), []
    solve = kind.solve
    monkeypatch.setattr(kind, "solve", lambda *given: calls.append(1) or solve(*given))
    counts = [len(calls) for _ in separate_frames(iter(FRAMES[:90]), method="riemannian", fps=4)]
    assert 0 < counts[0] < counts[-1]

"""Where a job's time is booked, and what the terminal says of the solve."""

import time
from unittest import mock

import numba
import pytest

from rpca_cli import clock, separate
from rpca_cli.progress import PHASES, Stopwatch
from tests.support import read_json, succeed


@pytest.fixture
def wait():
    """Stops the clocks, and gives a function that moves them on."""
    now = [time.perf_counter()]

    def advance(seconds):
        now[0] += seconds

    with (
        mock.patch("time.perf_counter", lambda: now[0]),
        mock.patch("time.process_time", lambda: 2 * now[0]),
        mock.patch("rpca_cli.progress.WORKING_CLOCK", clock.WorkingClock()) as working,
    ):
        advance.working = working
        yield advance


def test_phases_add_up_and_compiling_is_booked_as_nothing_else(wait):
    stopwatch = Stopwatch(process_start=time.perf_counter() - 1)
    stopwatch.begin_phase("prepare")
    with stopwatch.stage("survey"):
        wait(2)
        with stopwatch.solving():
            wait(4)
            wait.working.pause()
            wait(8)
            wait.working.resume()
        wait(16)

    expected = dict.fromkeys(PHASES, 0) | {"start": 1, "compile": 8, "prepare": 18, "solve": 4}
    assert stopwatch.phases() == pytest.approx(expected, abs=1e-6)
    assert stopwatch.timings() == pytest.approx({"survey": 18, "solve": 4, "total": 30})
    assert stopwatch.solver_cpu_seconds == pytest.approx(8)


def test_the_working_clock_stands_still_while_numba_compiles(clip):
    separate(clip, "out", outputs="still")
    readings = []

    def probe():
        raise NotImplementedError

    @numba.extending.overload(probe)
    def while_compiling():
        readings.extend(clock.WORKING_CLOCK.seconds() for _ in range(1000))
        return lambda: 1

    assert numba.njit(lambda: probe())() == 1
    assert len(set(readings)) == 1
    assert clock.WORKING_CLOCK.seconds() > readings[0]


def test_the_terminal_says_what_was_solved(clip):
    printed = succeed("separate", clip, "--plain", "--gray", "--rank", 2, "--subsample", 0.5).stdout
    report = read_json("video_rpca/report.json")

    assert tuple(report["phases"]) == PHASES
    assert set(report["timings"]) == {"decode", "survey", "solve", "mask", "encode", "total"}
    assert report["solver"]["seconds"] == report["phases"]["solve"]
    assert f"gd: rank 2, {report['solver']['iterations']} iterations, converged" in printed
    assert "12,288 x 40, 50% observed\n" in printed
    assert f"{report['solver']['cpu_seconds']:.2f} s CPU" in printed
    assert "for 40 frames" in printed


def test_the_terminal_says_when_the_matrix_was_a_sample(clip):
    printed = succeed("separate", clip, "--fit-frames", 20, "--max-iter", 1).stdout
    assert "only a sample of the 40 frames" in printed
    assert "stopped at --max-iter" in printed

"""The few lines in which `separate` tells what it solved and where the time went."""

from collections.abc import Mapping
from typing import Any

Report = Mapping[str, Any]

_STOP_REASONS = {"converged": "converged", "max_iter": "stopped at --max-iter"}


def summary_lines(report: Report) -> list[str]:
    """A label and a sentence on each line, for the report of a separation."""
    lines = _solver_lines(report) | _event_lines(report) | _time_lines(report)
    return [f"{label:<8}{sentence}" for label, sentence in lines.items()]


def _solver_lines(report: Report) -> dict[str, str]:
    solver = report["solver"]
    if solver is None:
        return {"method": "none: the saved model was used"}
    method = report["method"]
    if report["settings"]["variant"] == "paper":
        method += ", as published"
    iterations = _counted(solver["iterations"], "iteration")
    stop_reason = _STOP_REASONS[report["stop_reason"]]
    seconds = f"{solver['seconds']:.2f} s wall, {solver['cpu_seconds']:.2f} s CPU"
    if solver["solves"] > 1:
        seconds += f", in {solver['solves']} calls"
    return {
        "method": f"{method}: rank {solver['rank']}, {iterations}, {stop_reason}",
        "matrix": _matrix_sentence(report),
        "solver": seconds,
    }


def _matrix_sentence(report: Report) -> str:
    solver = report["solver"]
    windows = report["windows"]
    frames = report["input"]["frames"]
    sentence = f"{solver['rows']:,} x {solver['columns']:,}, {solver['observed']:.0%} observed"
    if len(windows) > 1:
        sentence += f", in one of {len(windows)} windows"
    is_sample = any(window["sampled_frames"] < window["frames"] for window in windows)
    if is_sample or (len(windows) == 1 and solver["columns"] < frames):
        sentence += f"; only a sample of the {frames:,} frames (--plain takes all)"
    return sentence


def _event_lines(report: Report) -> dict[str, str]:
    motion = report["motion"]
    if "events" not in motion:
        return {}
    sentence = f"{motion['events']:,}"
    if motion["dismissed"]:
        sentence += f", and {motion['dismissed']:,} dismissed as weather, sway or shake"
    return {"events": sentence}


def _time_lines(report: Report) -> dict[str, str]:
    phases = report["phases"]
    total = sum(phases.values())
    frames = report["input"]["frames"]
    rate = frames / total
    rate_text = f"{rate:,.0f}" if rate >= 10 else f"{rate:.2g}"
    return {
        "phases": ", ".join(f"{name} {seconds:.2f}" for name, seconds in phases.items()),
        "total": f"{total:.2f} s for {_counted(frames, 'frame')}, {rate_text} frames a second",
    }


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"

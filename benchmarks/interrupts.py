"""Interrupts runs at random moments: `python -m benchmarks.interrupts [COUNT]`. Linux only.

Every run must exit 130 or finish first, print no more than its farewell, and leave no process
behind. Its folder must be as it was, or hold a whole result. Moments count from when the command
has its handlers, since until then it is Python that answers a signal.
"""

import argparse
import contextlib
import hashlib
import itertools
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.measuring import print_rows
from rpca_cli.scenes import Scene, record

_COMMANDS = {
    "separate": "separate in/a.mp4 -o out --overwrite --save-model out/model.npz --quiet",
    "batch": "batch in -o out --overwrite --jobs 2 --quiet",
}
# One round, which is repeated with each signal and with and without earlier results.
_ROUND = [("separate", "warm"), ("separate", "cold")] * 2 + [("batch", "warm"), ("batch", "cold")]
_SECONDS_TO_STOP = 30


class Ending(NamedTuple):
    code: int
    seconds_to_start: float
    seconds_at_work: float
    seconds_to_stop: float
    faults: list[str]


def run(command: str, cache: str, scratch: Path, number: int, delay: float | None) -> Ending:
    if cache == "cold":
        shutil.rmtree(scratch / cache, ignore_errors=True)
    before, started = _checksums(scratch / "out"), time.monotonic()
    process = subprocess.Popen(
        [sys.executable, "-m", "rpca_cli", *_COMMANDS[command].split()],
        cwd=scratch,
        env=os.environ
        | {"NUMBA_CACHE_DIR": str(scratch / cache), "PYTHONPATH": str(Path(__file__).parents[1])},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    while process.poll() is None and not _handles_sigterm(process.pid):
        time.sleep(0.001)
    ready = time.monotonic()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(delay)
    signalled = time.monotonic()
    if process.poll() is None:
        # Ctrl-C reaches the whole group, and `kill` only the parent.
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    try:
        printed = process.communicate(timeout=_SECONDS_TO_STOP)[0]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        printed = process.communicate()[0]
    code, seconds = process.returncode, time.monotonic() - signalled
    faults = _folder_faults(scratch / "out", before, finished=code == 0)
    if (code, printed) not in ((0, ""), (130, "Interrupted.\n")):
        faults.append(f"exit {code}: {printed}")
    if _group_lives_on(process.pid):
        faults.append("a process lives on")
    return Ending(code, ready - started, signalled - ready, seconds, faults)


def _handles_sigterm(process: int) -> bool:
    caught = Path(f"/proc/{process}/status").read_text().partition("SigCgt:")[2].split()[0]
    return bool(int(caught, 16) >> (signal.SIGTERM - 1) & 1)


def _group_lives_on(group: int) -> bool:
    members = []
    for process in psutil.process_iter():
        with contextlib.suppress(OSError, psutil.Error):
            if os.getpgid(process.pid) == group and process.status() != psutil.STATUS_ZOMBIE:
                members.append(process)
    return bool(psutil.wait_procs(members, timeout=5)[1])


def _checksums(folder: Path) -> dict[Path, str]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def _folder_faults(folder: Path, before: dict[Path, str], finished: bool) -> list[str]:
    found, promised = _checksums(folder), {}
    for path in (path for path in found if path.name in ("report.json", "summary.json")):
        listed = json.loads(path.read_bytes())["sha256"]
        promised |= {path: found[path]} | {path.with_name(k): v for k, v in listed.items()}
    if (report := folder / "report.json") in found:
        promised[folder / "model.npz"] = found.get(folder / "model.npz", "missing")
    faults = [f"{path} is not whole" for path, _ in found.items() ^ promised.items()]
    faults += [f"{path} is lost" for path in before.keys() - found.keys()]
    faults += [f"{path} is left" for path in folder.rglob(".*")]
    faults += [f"{p} is empty" for p in (folder, *folder.glob("*")) if _is_empty_folder(p)]
    records = (report, folder / "summary.json")
    if finished and all(found.get(path) == before.get(path) for path in records):
        faults.append("exit 0 without a new result")
    return faults


def _is_empty_folder(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())


def trial(count: int, seed: int, scratch: Path) -> bool:
    clip = record(Scene(160, 120, 150, seed=1), scratch / "scene")
    (scratch / "in").mkdir()
    for name in ("a.mp4", "b.mp4", "c.mp4"):
        shutil.copyfile(clip, scratch / "in" / name)
    run("separate", "warm", scratch, 0, None)
    lengths, endings = {}, {}
    for command, cache in dict.fromkeys(_ROUND):
        shutil.rmtree(scratch / "out")
        whole = run(command, cache, scratch, 0, None)
        assert (whole.code, whole.faults) == (0, []), whole
        lengths[command, cache], endings[command, cache] = whole.seconds_at_work, []
        shutil.copytree(scratch / "out", scratch / command, dirs_exist_ok=True)
    chance = random.Random(seed)
    cases = itertools.product((False, True), (signal.SIGINT, signal.SIGTERM), _ROUND)
    for has_earlier, number, (command, cache) in itertools.islice(itertools.cycle(cases), count):
        shutil.rmtree(scratch / "out", ignore_errors=True)
        if has_earlier:
            shutil.copytree(scratch / command, scratch / "out")
        delay = chance.uniform(0, 1.05 * lengths[command, cache])
        ending = run(command, cache, scratch, number, delay)
        endings[command, cache].append(ending)
        if ending.code == 0:
            # The machine may be less busy than it was.
            lengths[command, cache] = ending.seconds_at_work
        for fault in ending.faults:
            print(f"{command}, {cache}, {number.name} at {delay:.3f} s: {fault}", flush=True)
    print_rows([_row(*case, lengths[case], each) for case, each in endings.items() if each])
    return not any(ending.faults for each in endings.values() for ending in each)


def _row(command: str, cache: str, length: float, endings: list[Ending]) -> dict[str, object]:
    return {
        "command": command,
        "kernel cache": cache,
        "whole run, s": length,
        "runs": len(endings),
        "exit 130": sum(ending.code == 130 for ending in endings),
        "finished first": sum(ending.code == 0 for ending in endings),
        "with faults": sum(bool(ending.faults) for ending in endings),
        "slowest stop, s": max(ending.seconds_to_stop for ending in endings),
        "median start, s": sorted(each.seconds_to_start for each in endings)[len(endings) // 2],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=200)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        sys.exit(0 if trial(given.count, given.seed, Path(name)) else 1)

"""The same tasks on a dask.distributed cluster whose workers share our file system."""

import contextlib
import logging
import math
import os
import time
import uuid
from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rpca_cli.batch.tasks import Outcome, Task, run_task
from rpca_cli.errors import RpcaError
from rpca_cli.outputs.store.ownership import check_working_folder, remove_working_folder
from rpca_cli.outputs.store.staging import check_folder, writing_to
from rpca_cli.pipeline.windows import PARTS_FOLDER, Part
from rpca_cli.signals import finally_doing, stop_if_told, stopping_when, uninterrupted
from rpca_cli.version import __version__

_SECONDS_TO_CONNECT = 5
_SECONDS_FOR_A_WORKER = 60
_SECONDS_TO_WAIT = 0.02
_TASKS_PER_SLOT = 2
_MEMORY_SHARE = 0.7
_PATHS_CHECKED = 1000
_LEAVING = ("closing", "closed")


class Cluster:
    """A connection to a scheduler. Making one fails within seconds if there is none."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise RpcaError(
                "--scheduler needs Dask. Install the cluster extra: pip install '.[cluster]' in "
                "rpca's folder, or pip install 'dask[distributed]'."
            ) from None
        for name in ("distributed", "distributed.client"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._dask: Any = distributed
        self._address = address
        try:
            self._client = self._dask.Client(
                address, timeout=_SECONDS_TO_CONNECT, set_as_default=False
            )
        except Exception as error:
            raise RpcaError(
                f"Cannot reach a Dask scheduler at {address} ({error.__cause__ or error}). "
                "Check the address, and that the scheduler is running."
            ) from None

    def close(self) -> None:
        """The scheduler cancels the tasks of a client that has left."""
        self._client.close(timeout=_SECONDS_TO_CONNECT)

    def run(self, tasks: Sequence[Task], output: Path) -> Generator[tuple[Task, Outcome]]:
        """Each task with its outcome, as they finish. Spare slots share out long videos."""
        try:
            with finally_doing(self.close):
                self._check_workers(tasks, output)
                for task, outcome in self._run(tasks):
                    if outcome.status == "failed":
                        with contextlib.suppress(OSError):
                            remove_working_folder(task.folder / PARTS_FOLDER)
                    yield task, outcome
        except (OSError, self._dask.client.FutureCancelledError) as error:
            raise RpcaError(
                f"Lost the scheduler at {self._address} ({type(error).__name__}). "
                "Run again to go on from the finished files."
            ) from None

    def _run(self, tasks: Sequence[Task]) -> Generator[tuple[Task, Outcome]]:
        slots = sum(self._client.nthreads().values())
        running: dict[Any, tuple[Task, Task]] = {}
        finishing = self._dask.as_completed(loop=self._client.loop)
        parts: dict[Task, dict[Task, Outcome | None]] = {}

        def submit(whole: Task, task: Task) -> None:
            future = self._client.submit(_run_in_slot, task, key=f"rpca-{uuid.uuid4().hex}")
            running[future] = whole, task
            finishing.add(future)

        # Each part reads several windows back, so more of them than slots would only add work.
        most_parts = min(slots, math.ceil(_TASKS_PER_SLOT * slots / len(tasks)))
        for whole in tasks:
            pieces = _split(whole, most_parts)
            parts[whole] = dict.fromkeys(pieces)
            for task in pieces or [whole]:
                submit(whole, task)
        while running:
            stop_if_told()
            if not finishing.has_ready():
                time.sleep(_SECONDS_TO_WAIT)
                continue
            future = next(finishing)
            whole, task = running.pop(future)
            outcome = self._outcome(future)
            if task.part is None:
                if task.parts and outcome.status == "failed":
                    # Damage can shift frame numbers between parts, so try it in one piece.
                    submit(whole, whole)
                else:
                    yield whole, outcome
                continue
            parts[whole][task] = outcome
            done = [each for each in parts[whole].values() if each is not None]
            if len(done) == len(parts[whole]):
                folders = tuple(
                    p.folder for p, each in parts[whole].items() if each and each.report
                )
                if failure := next((each for each in done if each.status == "failed"), None):
                    yield whole, failure
                else:
                    submit(whole, replace(whole, parts=folders))

    def _outcome(self, future: Any) -> Outcome:
        try:
            outcome: Outcome = future.result()
        except self._dask.KilledWorker:
            return Outcome(
                "failed", error="Each worker that took this file died. Check the workers' logs."
            )
        return outcome

    def _check_workers(self, tasks: Sequence[Task], output: Path) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
        except TimeoutError:
            raise RpcaError(
                f"No worker has joined {self._address}. Start one with: dask worker ADDRESS"
            ) from None
        # A fresh file shows that the workers' folder is ours, and not one of the same name.
        token = output.absolute() / f".rpca-probe-{uuid.uuid4().hex}"
        spread = tasks[:: math.ceil(len(tasks) / _PATHS_CHECKED)]
        paths = [
            token,
            *(task.path for task in spread if os.path.exists(task.path)),  # noqa: PTH110
            *tasks[0].settings.side_files(),
        ]
        with finally_doing(lambda: token.unlink(missing_ok=True)):
            with writing_to(output), uninterrupted():
                token.touch()
            try:
                answers = self._client.run(_inspect_worker, paths, on_error="return")
            except Exception as error:
                answers = {"of the cluster": error}
        for worker, answer in answers.items():
            if isinstance(answer, BaseException) or answer[0] != __version__:
                raise RpcaError(
                    f"The worker {worker} does not have rpca {__version__}. Install it there."
                )
            if answer[1] is not None:
                unseen = output.absolute() if answer[1] == token else answer[1]
                raise RpcaError(
                    f"The worker {worker} cannot see {unseen}. Mount it there at the same path."
                )


def _inspect_worker(paths: list[Path]) -> tuple[str, Path | None]:
    return __version__, next((path for path in paths if not os.access(path, os.R_OK)), None)


def _run_in_slot(task: Task) -> Outcome:
    """One of a worker's threads, with its share of the worker's memory."""
    from distributed import Reschedule, get_worker

    if (task.part or not task.overwrite) and (report := task.finished_report()) is not None:
        return Outcome("done", report)
    worker = get_worker()
    share = int(_MEMORY_SHARE * (worker.memory_manager.memory_limit or 0) / worker.state.nthreads)
    given = task.settings
    settings = replace(
        given, threads=given.threads or 1, max_memory=given.max_memory or share or None
    )
    # Dask cannot stop a thread. It marks the task, and lets it run on.
    own = worker.state.tasks[worker.get_current_task()]
    try:
        with stopping_when(lambda: own.state == "cancelled" or worker.status.name in _LEAVING):
            return run_task(replace(task, settings=settings))
    except KeyboardInterrupt:
        # A batch that still wants this file gets it from another worker.
        raise Reschedule from None


def _split(task: Task, most: int) -> list[Task]:
    """Parts of whole windows, or none if the video is better done in one piece."""
    from rpca_cli.media.opening import open_source
    from rpca_cli.outputs.sink import declared_files, needs_of, sinks_for
    from rpca_cli.pipeline.clip import Clip
    from rpca_cli.progress import Stopwatch

    sinks = sinks_for(task.settings)
    # A job that separates no frame needs only one window. Those of --quick and of --plain have
    # no set edges.
    has_edges = needs_of(sinks).frames and not (task.settings.quick or task.settings.plain)
    if most < 2 or not has_edges or not all(sink.can_join for sink in sinks):
        return []
    try:
        source = open_source(task.path, task.settings.fps, task.settings.channel)
        clip = Clip(source, task.settings, Stopwatch())
    except RpcaError:
        return []
    length = task.settings.window
    windows = int((clip.expected_frames or 0) / length + 0.75)
    count = min(most, windows)
    if count < 2:
        return []
    try:
        check_working_folder(task.folder / PARTS_FOLDER)
        names = declared_files(sinks, clip.format)
        check_folder(task.folder, names, task.may_overwrite(), [task.path])
    except (RpcaError, OSError):
        # In one piece, a refusal comes before the work and not after it.
        return []
    edges = [clip.expected_start + length * (windows * index // count) for index in range(1, count)]
    return [
        replace(
            task,
            folder=task.folder / PARTS_FOLDER / str(first),
            overwrite=True,
            part=Part(first, stop),
        )
        for first, stop in zip([0, *edges], [*edges, None], strict=True)
    ]

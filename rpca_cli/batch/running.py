"""Runs a batch: finds the files, skips what is complete, and shares out the rest."""

import contextlib
import os
import time
from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rpca_cli.batch.cluster import Cluster
from rpca_cli.batch.discovery import discover
from rpca_cli.batch.leftovers import clear_leftovers
from rpca_cli.batch.summary import FILES, write_summary
from rpca_cli.batch.tasks import Outcome, Task, run_task
from rpca_cli.errors import InputError, OutputError, UsageError
from rpca_cli.outputs.store.staging import missing_folders, remove_if_empty, staged
from rpca_cli.progress import Progress
from rpca_cli.resources import available_cores, default_memory_limit
from rpca_cli.settings.video import Settings
from rpca_cli.signals import finally_doing
from rpca_cli.solvers.registry import solver_for
from rpca_cli.workers import Died, run_locally

# Under this, a worker could not take on an ordinary HD file.
_USUAL_WORKER_MEMORY = 1 << 30
# For a cluster's workers, which hear of an interrupt from the scheduler.
_SECONDS_TO_LET_GO = 10


def run_batch(
    paths: Sequence[Path],
    output: Path,
    settings: Settings,
    *,
    recursive: bool,
    jobs: int | None,
    scheduler: str | None,
    overwrite: bool,
    progress: Progress,
) -> dict[str, Any]:
    """Returns the summary. A file's failure is in it, and is not raised."""
    started = time.perf_counter()
    _check(settings, jobs, scheduler)
    items = discover(paths, output, recursive)
    settings = settings.with_absolute_paths()
    tasks = {
        Task(item.path, output.absolute() / item.name, settings, overwrite): item for item in items
    }
    if any(Path(os.path.realpath(task.folder)) == task.path for task in tasks):
        raise OutputError(
            f"Results in {output} would take the inputs' own names. Choose another -o."
        )
    with contextlib.ExitStack() as stack:
        cluster = None if scheduler is None else stack.enter_context(Cluster(scheduler))
        stage = stack.enter_context(staged(output, FILES, overwrite=True))
        outcomes = {
            task: Outcome("skipped", report)
            for task in tasks
            if not overwrite and (report := task.finished_report()) is not None
        }
        if pending := [task for task in tasks if task not in outcomes]:
            made = {path for task in pending for path in missing_folders(task.folder)}

            def tidy() -> None:
                stopped = [task.folder for task in pending if task not in outcomes]
                clear_leftovers(stopped, _SECONDS_TO_LET_GO if cluster else 0)
                remove_if_empty(made)

            progress("files", len(outcomes), len(tasks))
            results = cluster.run(pending, output) if cluster else _run_here(pending, jobs)
            with finally_doing(tidy), contextlib.closing(results):
                for task, outcome in results:
                    if outcome.status == "failed":
                        clear_leftovers([task.folder])
                    outcomes[task] = outcome
                    progress("files", len(outcomes), len(tasks))
        in_order = {item: outcomes[task] for task, item in tasks.items()}
        return write_summary(stage, output, in_order, time.perf_counter() - started)


def _check(settings: Settings, jobs: int | None, scheduler: str | None) -> None:
    solver_for(settings)
    if settings.save_model is not None:
        raise UsageError("--save-model keeps one video's model. Use it with rpca separate.")
    if jobs is not None and scheduler is not None:
        raise UsageError("--jobs counts local workers, and --scheduler uses a cluster's. Give one.")
    for path in settings.side_files():
        if not path.is_file():
            raise InputError(f"{path} does not exist. Check the path.")


def _run_here(tasks: list[Task], jobs: int | None) -> Generator[tuple[Task, Outcome]]:
    """--threads and --max-memory are the whole batch's, and the workers divide them."""
    settings = tasks[0].settings
    cores, memory = (
        settings.threads or available_cores(),
        settings.max_memory or default_memory_limit(),
    )
    workers = min(len(tasks), jobs or max(1, min(cores, memory // _USUAL_WORKER_MEMORY)))
    share = replace(settings, threads=max(1, cores // workers), max_memory=memory // workers)
    shared = {replace(task, settings=share): task for task in tasks}
    with contextlib.closing(run_locally(run_task, list(shared), workers)) as answers:
        for task, answer in answers:
            yield (
                shared[task],
                Outcome("failed", error=answer.cause) if isinstance(answer, Died) else answer,
            )

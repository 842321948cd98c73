"""Runs a batch: skips what is complete, shares out the rest, and writes the summary."""

import contextlib
import os
import time
from collections import Counter
from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rpca_cli.batch.cluster import Cluster
from rpca_cli.batch.discovery import Item, PassedOver, discover, warnings_about
from rpca_cli.batch.tasks import Outcome, Task, run_task
from rpca_cli.errors import InputError, OutputError, UsageError
from rpca_cli.media.sequences import find_sequence
from rpca_cli.outputs.animals import join_animal_tables
from rpca_cli.outputs.formats import write_csv
from rpca_cli.outputs.page import thumbnail_of, write_index_page
from rpca_cli.outputs.result import SCHEMA_VERSION, STAGES
from rpca_cli.outputs.store.ownership import (
    ANIMALS_TABLE,
    SUMMARY,
    remove_working_folder,
    stranger_in,
)
from rpca_cli.outputs.store.staging import (
    LOCK,
    PARTIAL,
    InUseError,
    Stage,
    locked,
    missing_folders,
    remove_if_empty,
    staged,
)
from rpca_cli.pipeline.windows import PARTS_FOLDER
from rpca_cli.progress import Progress
from rpca_cli.resources import available_cores, default_memory_limit
from rpca_cli.settings.regions import split_zone
from rpca_cli.settings.video import Settings
from rpca_cli.signals import finally_doing
from rpca_cli.solvers.registry import solver_for
from rpca_cli.version import __version__
from rpca_cli.workers import Died, run_locally

# Under this, a worker could not take on an ordinary HD file.
_USUAL_WORKER_MEMORY = 1 << 30
# For a cluster's workers, which hear of an interrupt from the scheduler.
_SECONDS_TO_LET_GO = 10
_SECONDS_TO_HEAR = 1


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
    """Separate many inputs. Returns the summary, which holds each file's failure, if any.

    Args:
        paths, recursive: Folders, patterns and files, and whether to look in subfolders.
        output: The folder for the summary, and for a folder of results for each input.
        jobs, scheduler: The number of local workers, or a Dask scheduler's address.
        settings, overwrite, progress: As for `run_separation`.
    """
    started = time.perf_counter()
    _check(settings, jobs, scheduler)
    passed_over: list[PassedOver] = []
    items = discover(paths, output, recursive, passed_over)
    settings = settings.with_absolute_paths()
    tasks = {
        Task(item.path, output.absolute() / item.name, settings, overwrite): item for item in items
    }
    if any(map(_writes_among_its_input, tasks)):
        raise OutputError(
            f"Results in {output} would take the inputs' own names. Choose another -o."
        )
    with contextlib.ExitStack() as stack:
        cluster = (
            None
            if scheduler is None
            else stack.enter_context(contextlib.closing(Cluster(scheduler)))
        )
        names = [ANIMALS_TABLE, *FILES] if settings.measures_animals else FILES
        stage = stack.enter_context(staged(output, names, overwrite=True))
        outcomes = {
            task: Outcome("skipped", report)
            for task in tasks
            if not overwrite and (report := task.finished_report()) is not None
        }
        if pending := [task for task in tasks if task not in outcomes]:
            made = {path for task in pending for path in missing_folders(task.folder)}

            def tidy() -> None:
                stopped = [task.folder for task in pending if task not in outcomes]
                if cluster and stopped:
                    # A task that was just beginning has yet to make its folder, and to give it up.
                    time.sleep(_SECONDS_TO_HEAR)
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
        if settings.measures_animals:
            _join_animals(stage, tasks, outcomes, settings)
        in_order = {item: outcomes[task] for task, item in tasks.items()}
        return write_summary(stage, output, in_order, time.perf_counter() - started, passed_over)


def _writes_among_its_input(task: Task) -> bool:
    """Whether the results would go to the input itself, or to the folder of its sequence."""
    folder = Path(os.path.realpath(task.folder))
    is_sequence_folder = folder == task.path.parent and find_sequence(folder) is not None
    return folder == task.path or is_sequence_folder


def _join_animals(
    stage: Stage, tasks: Mapping[Task, Item], outcomes: Mapping[Task, Outcome], settings: Settings
) -> None:
    """Write the rows of every input that did not fail into one animals.csv."""
    tables = {
        str(item.path): task.folder / ANIMALS_TABLE
        for task, item in tasks.items()
        if ANIMALS_TABLE in (outcomes[task].report or {}).get("files", ())
    }
    zones = [split_zone(zone)[0] for zone in settings.zone]
    join_animal_tables(tables, zones, stage.partial / ANIMALS_TABLE)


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
    cores = settings.threads or available_cores()
    memory = settings.max_memory or default_memory_limit()
    workers = min(len(tasks), jobs or max(1, min(cores, memory // _USUAL_WORKER_MEMORY)))
    share = replace(settings, threads=max(1, cores // workers), max_memory=memory // workers)
    shared = {replace(task, settings=share): task for task in tasks}
    with contextlib.closing(run_locally(run_task, list(shared), workers)) as answers:
        for task, answer in answers:
            outcome = Outcome("failed", error=answer.cause) if isinstance(answer, Died) else answer
            yield shared[task], outcome


def clear_leftovers(folders: Iterable[Path], seconds_to_wait: float = 0) -> None:
    """Finished parts stay. A worker that is still at work has this long to let go."""
    deadline = time.monotonic() + seconds_to_wait
    for folder in folders:
        with contextlib.suppress(OSError, OutputError):
            parts = folder / PARTS_FOLDER
            has_parts = parts.is_dir() and stranger_in(parts) is None
            working = [*parts.iterdir(), parts] if has_parts else []
            for place in (folder, *working):
                _clear(place, deadline)
            remove_if_empty(working)


def _clear(folder: Path, deadline: float) -> None:
    while any(os.path.lexists(folder / name) for name in (LOCK, PARTIAL)):
        with contextlib.suppress(InUseError), locked(folder):
            remove_working_folder(folder / PARTIAL)
            return
        if time.monotonic() >= deadline:
            return
        time.sleep(0.05)


FILES = ("index.html", "summary.csv", SUMMARY)


def write_summary(
    stage: Stage,
    folder: Path,
    outcomes: Mapping[Item, Outcome],
    seconds: float,
    passed_over: Sequence[PassedOver] = (),
) -> dict[str, Any]:
    rows = [_row(item, outcome) for item, outcome in outcomes.items()]
    counts = Counter(row["status"] for row in rows)
    summary = {
        "schema_version": SCHEMA_VERSION,
        "rpca_version": __version__,
        **{status: counts[status] for status in ("done", "skipped", "failed")},
        "seconds": seconds,
        "files": rows,
        "passed_over": [entry._asdict() for entry in passed_over],
        "warnings": warnings_about(passed_over),
    }
    page, table, _ = (stage.partial / name for name in FILES)
    has_animals = (stage.partial / ANIMALS_TABLE).exists()
    write_index_page(page, [row | _links(folder, row) for row in rows], has_animals)
    write_csv(table, rows)
    return stage.publish(summary)


def _row(item: Item, outcome: Outcome) -> dict[str, Any]:
    report = outcome.report or {}
    motion, timings = report.get("motion", {}), report.get("timings", {})
    return {
        "input": str(item.path),
        "output": item.name.as_posix(),
        "status": outcome.status,
        "frames": report.get("input", {}).get("frames"),
        "motion": motion.get("mean_fraction"),
        "peak_motion": motion.get("peak_fraction"),
        "events": motion.get("events"),
        **{f"{stage}_seconds": timings.get(stage) for stage in (*STAGES, "total")},
        "warnings": " ".join(report.get("warnings", [])),
        "error": outcome.error,
    }


def _links(folder: Path, row: Mapping[str, Any]) -> dict[str, Any]:
    page = f"{row['output']}/report.html"
    if row["status"] == "failed" or not (folder / page).exists():
        return {"page": None, "thumbnail": None}
    return {"page": page, "thumbnail": thumbnail_of(folder / page)}

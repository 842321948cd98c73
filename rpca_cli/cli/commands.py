"""The subcommands and their flags. Each imports its job only when it runs, for a quick start."""

import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from rpca_cli.cli.comparison import show_comparison
from rpca_cli.cli.terminal import (
    ProgressBars,
    plain,
    print_json,
    print_json_line,
    print_table,
    say,
    show_result,
    warn,
)
from rpca_cli.clock import process_start
from rpca_cli.errors import RpcaError
from rpca_cli.experiments import EXPERIMENTS
from rpca_cli.jobs.comparing.options import HIDDEN_OPTIONS, parse_shares, unused_options
from rpca_cli.media.names import is_pipe
from rpca_cli.outputs.result import output_folder
from rpca_cli.settings.config import load_settings
from rpca_cli.settings.option import Option, ValidatedSettings, flag
from rpca_cli.settings.solver import TableSettings
from rpca_cli.settings.video import Settings

Command = Callable[..., None]

# The help shows these first, beside -o, and the panels of specialists last.
_MOST_USED = ("outputs", "sensitivity", "min_area", "roi", "method", "subsample", "plain")
_FIRST_PANEL = "Most used"
_LAST_PANELS = ("Solver", "Resources", "Algorithm details")


def _option(panel: str, *names: str, **details: Any) -> Any:
    return typer.Option(*names, rich_help_panel=panel, **details)


ConfigFlag = Annotated[
    Path | None,
    _option("Run", "--config", metavar="FILE", help="TOML file of options; flags win."),
]
OverwriteFlag = Annotated[bool, _option("Run", "--overwrite", help="Replace earlier results.")]
JsonFlag = Annotated[bool, _option("Run", "--json", help="Print the result as JSON.")]
QuietFlag = Annotated[bool, _option("Run", "--quiet", "-q", help="Print only warnings and errors.")]


def output_flag(default: str = "") -> Any:
    return _option(
        _FIRST_PANEL, "--output", "-o", metavar="DIR", help=f"Folder for the results. {default}"
    )


def settings_flags(
    kind: type[ValidatedSettings], without: Collection[str] = (), hidden: Collection[str] = ()
) -> Callable[[Command], Command]:
    """Give a command that takes `**options` a flag for each field of a type; unset is None.

    Args:
        kind: The type of settings.
        without: Fields that get no flag.
        hidden: Fields whose flags are accepted but not shown in the help, even if in `without`.
    """

    def add_flags(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        flags = [
            _parameter(name, declared, getattr(kind, name), name in hidden)
            for name, declared in sorted(kind.options().items(), key=lambda item: _place(*item))
            if name not in without or name in hidden
        ]
        command.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in own + flags}
        return command

    return add_flags


def _place(name: str, declared: Option) -> int:
    if name in _MOST_USED:
        return _MOST_USED.index(name) - len(_MOST_USED)
    return 1 + _LAST_PANELS.index(declared.group) if declared.group in _LAST_PANELS else 0


def _methods() -> list[str]:
    from rpca_cli.solvers.registry import method_names

    return method_names()


def _parameter(name: str, declared: Option, default: Any, is_hidden: bool) -> inspect.Parameter:
    shown = ", ".join(default) if isinstance(default, tuple) else default
    has_default = shown is not None and shown is not False and shown != ""
    info = typer.Option(
        flag(name) + (f"/{flag('no_' + name)}" if declared.kind is bool else ""),
        help=declared.help + (f" Default: {shown}." if has_default else ""),
        metavar=declared.metavar or "|".join(declared.choices) or None,
        rich_help_panel=_FIRST_PANEL if name in _MOST_USED else declared.group,
        show_default=False,
        hidden=is_hidden,
        autocompletion=_methods if name == "method" else lambda: declared.choices,
    )
    kind: Any = list[str] if declared.repeatable else declared.kind
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, info]
    )


# Each subcommand, with the example that ends its help.
COMMANDS: dict[Command, str] = {}


def _command(example: str) -> Callable[[Command], Command]:
    def register(command: Command) -> Command:
        COMMANDS[command] = example
        return command

    return register


@_command("rpca separate input.mp4 --method gd --subsample 0.2")
@settings_flags(Settings)
def separate(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...",
            help="A video, a folder or pattern of images, a sequence's folder, a TIFF stack or "
            ".npy; several files of one recording; or - for standard input.",
        ),
    ],
    output: Annotated[Path | None, output_flag("Default: ./<input stem>_rpca.")] = None,
    config: ConfigFlag = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
    **options: Any,
) -> None:
    """Split a video into background and foreground."""
    settings = load_settings(Settings, config, options)
    from rpca_cli.jobs.separate import run_separation
    from rpca_cli.pipeline.memory import reuse_freed_memory

    reuse_freed_memory()
    folder = output_folder(inputs[0], output)
    on_event = print_json_line if json and is_pipe(inputs[0]) else None
    with ProgressBars(quiet) as progress:
        result = run_separation(
            inputs, folder, settings, overwrite, progress, on_event=on_event, began=process_start()
        )
    if on_event is None:
        show_result(result.directory, result.report, json, quiet)
    else:
        # Every line is an event, so that a reader needs no case for the last.
        warn(result.warnings)


@_command("rpca batch footage --recursive -o results --jobs 4")
@settings_flags(Settings, without=["save_model"])
def batch(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH...", help="Videos, patterns, and folders of videos, frames or sequences."
        ),
    ],
    output: Annotated[Path, output_flag()],
    recursive: Annotated[
        bool, _option("Batch", "--recursive", "-r", help="Look in subfolders too.")
    ] = False,
    jobs: Annotated[
        int | None,
        _option("Batch", "--jobs", "-j", min=1, help="Files at a time. Default: one a core."),
    ] = None,
    scheduler: Annotated[
        str | None, _option("Batch", metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    overwrite: Annotated[
        bool,
        _option("Batch", "--overwrite", help="Redo every file, complete or not."),
    ] = False,
    config: ConfigFlag = None,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
    **options: Any,
) -> None:
    """Separate many videos. Run again, it does only what is left."""
    settings = load_settings(Settings, config, options)
    from rpca_cli.batch.running import FILES, run_batch

    with ProgressBars(quiet, unit="files") as progress:
        summary = run_batch(
            paths,
            output,
            settings,
            recursive=recursive,
            jobs=jobs,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=progress,
        )
    warn(summary["warnings"])
    for row in summary["files"]:
        if row["error"]:
            say(f"error: {row['output']}: {row['error']}")
        elif row["warnings"] and row["status"] == "done":
            warn([f"{row['output']}: {row['warnings']}"])
    if json:
        print_json(summary)
    elif not quiet:
        print(
            "{done} done, {skipped} skipped, {failed} failed in {seconds:.1f} s".format(**summary)
        )
        print(*(plain(output / name) for name in FILES), sep="\n")
    if summary["failed"]:
        raise typer.Exit(1)


@_command("rpca decompose readings.csv")
@settings_flags(TableSettings)
def decompose(
    matrix: Annotated[
        Path,
        typer.Argument(
            metavar="MATRIX",
            help="A CSV, TSV, .xlsx, Parquet, .npy, .npz or .mat file. NaN or empty is missing.",
        ),
    ],
    key: Annotated[
        str | None,
        _option("Input", help="Which sheet, or which array of a .npz or .mat."),
    ] = None,
    output: Annotated[Path | None, output_flag("Default: ./<matrix stem>_rpca.")] = None,
    config: ConfigFlag = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
    **options: Any,
) -> None:
    """Split a table, a series or any matrix into a low-rank part and sparse outliers."""
    from rpca_cli.jobs.decompose import decompose as run

    folder = output_folder(matrix, output)
    with ProgressBars(quiet, unit="iterations") as progress:
        report = run(
            matrix,
            folder,
            key=key,
            config=config,
            overwrite=overwrite,
            progress=progress,
            **options,
        ).report
    found = {name: report[name] for name in ("rank", "corruption", "noise", "iterations")}
    show_result(folder, report, json, quiet, [found | {"seconds": report["timings"]["total"]}])


_NAMES = {
    "precision": "precision",
    "recall": "recall",
    "f_measure": "F-measure",
    "specificity": "specificity",
    "fpr": "false positive rate",
    "fnr": "false negative rate",
    "pwc": "wrong classifications (%)",
    "mean_error": "mean error (grey levels)",
    "psnr": "PSNR (dB)",
    "error_pixels": "error pixels (%)",
}


@_command("rpca evaluate street_rpca sample_videos/street/truth.mkv")
def evaluate(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT", help="A result folder, a mask or a background.")
    ],
    truth: Annotated[
        Path,
        typer.Argument(metavar="TRUTH", help="Labels, a sequence's folder, or a true background."),
    ],
    kind: Annotated[
        Literal["mask", "background"] | None,
        _option("Scoring", help="What to score. Default: told from the truth."),
    ] = None,
    min_f: Annotated[
        float | None,
        _option("Scoring", metavar="F", help="Exit with 1 if the masks' F-measure is lower."),
    ] = None,
    min_psnr: Annotated[
        float | None,
        _option("Scoring", metavar="DB", help="Exit with 1 if the background's PSNR is lower."),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Score a mask or a background against the truth."""
    from rpca_cli.jobs.evaluate import evaluate as run
    from rpca_cli.jobs.scoring.gates import gate_for

    gate = gate_for(min_f, min_psnr)
    scores = run(result, truth, gate.kind_to_score(truth, kind) if gate else kind)
    if json:
        print_json(scores)
    else:
        print_table(
            [{"measure": n, "value": f"{scores[k]:.4f}"} for k, n in _NAMES.items() if k in scores]
        )
    if gate:
        gate.check(scores)


@_command("rpca compare dataset --plain --methods gd,alm --subsample 1,0.5,0.2")
@settings_flags(Settings, without=["subsample", *unused_options()], hidden=HIDDEN_OPTIONS)
def compare(
    input: Annotated[
        Path,
        typer.Argument(
            metavar="INPUT",
            help="A video or whatever `separate` reads, or a folder of sequences with their truth.",
        ),
    ],
    methods: Annotated[
        list[str] | None,
        _option(
            "Comparison",
            metavar="NAME,...",
            help="Default: all. mog2 and median always run; knn can.",
        ),
    ] = None,
    subsample: Annotated[
        str | None,
        _option(
            "Comparison",
            metavar="SHARE,...",
            help="Run each method on each of these fractions of the entries.",
        ),
    ] = None,
    truth: Annotated[
        Path | None, _option("Comparison", help="One clip's labels, or its true background.")
    ] = None,
    output: Annotated[Path | None, output_flag("Default: ./<input stem>_compare.")] = None,
    config: ConfigFlag = None,
    overwrite: Annotated[
        bool, _option("Run", "--overwrite", help="Redo every trial, complete or not.")
    ] = False,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
    **options: Any,
) -> None:
    """Score and time methods beside MOG2 and the median. Run again, it does only what is left."""
    settings = load_settings(Settings, config, options)
    shares = [] if subsample is None else parse_shares(subsample)
    from rpca_cli.jobs.compare import compare as run

    names = ",".join(methods or []).replace(",", " ").split()
    folder = output_folder(input, output, "compare")
    with ProgressBars(quiet, unit="trials") as progress:
        result = run(input, folder, names, truth, settings, overwrite, progress, shares)
    show_comparison(result, json, quiet)
    if result.report["failed"]:
        raise typer.Exit(1)


@_command("rpca reproduce candes-table1 --quick")
def reproduce(
    experiment: Annotated[
        str,
        typer.Argument(
            metavar="EXPERIMENT",
            help=", ".join(EXPERIMENTS),
            autocompletion=lambda: list(EXPERIMENTS),
        ),
    ],
    quick: Annotated[
        bool, _option("Experiment", "--quick", help="A size that takes seconds.")
    ] = False,
    clip: Annotated[Path | None, _option("Experiment", help="The video for yi-figure2.")] = None,
    seed: Annotated[int, _option("Experiment", min=0, help="Seed of the random problems.")] = 0,
    output: Annotated[Path | None, output_flag("Default: ./<experiment>_rpca.")] = None,
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
) -> None:
    """Rerun an experiment from the papers, and set the result beside theirs."""
    from rpca_cli.experiments.trials import Run
    from rpca_cli.jobs.reproduce import reproduce as run

    with ProgressBars(quiet, unit="runs") as progress:
        folder = output or Path(f"{experiment}_rpca")
        result = run(experiment, folder, Run(quick, seed, clip, progress), overwrite)
    show_result(result.directory, result.report, json, quiet, result.report["rows"])


@_command("rpca methods --json")
def methods(json: JsonFlag = False) -> None:
    """List the solvers and the options that each takes."""
    from rpca_cli.solvers.registry import find_solver, method_names, own_options

    methods = []
    for name in method_names():
        try:
            solver = find_solver(name)
        except RpcaError as error:
            warn([str(error)])
            continue
        own = [f"--solver-option {option}=" for option in sorted(own_options(solver))]
        options = " ".join([*map(flag, sorted(solver.accepts)), *own])
        methods.append({"name": name, "summary": solver.summary, "options": options})
    if json:
        print_json(methods)
    else:
        print_table(methods)


@_command("rpca demo -o demo")
def demo(
    output: Annotated[Path, output_flag()] = Path("rpca_demo"),
    overwrite: OverwriteFlag = False,
    json: JsonFlag = False,
    quiet: QuietFlag = False,
) -> None:
    """Generate a short clip, separate it, and score the result."""
    from rpca_cli.jobs.demo import demo as run

    with ProgressBars(quiet) as progress:
        result = run(output, overwrite, progress)
    summary = {
        "mask F-measure": result.report["scores"]["f_measure"],
        "background error (grey levels)": result.report["scores"]["mean_error"],
        "seconds": result.report["timings"]["total"],
    }
    show_result(result.directory, result.report, json, quiet, [summary])

"""The methods and baselines of a comparison, each with those of the options that it takes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rpca_cli.errors import UsageError
from rpca_cli.jobs.comparing.baselines import BASELINES
from rpca_cli.jobs.comparing.options import chosen_options, unused_options, without
from rpca_cli.settings.option import flag, suggestion
from rpca_cli.settings.solver import METHOD_OPTIONS
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.base import sampled_share
from rpca_cli.solvers.registry import find_solver, method_names, own_options, solver_for

_ALWAYS_RUN = ("mog2", "median")
# Besides the options of the group Input.
_BASELINE_OPTIONS = ("roi", "ignore", "threads")
# These need no warning for a baseline, which always runs unaided and in little memory.
_MET_BY_BASELINES = ("plain", "max_memory")


@dataclass(frozen=True)
class Contender:
    """A method at one share of the entries, or a baseline.

    Attributes:
        method: Its name.
        settings: The options that it runs with.
        share: How much of the matrix it looks at. None for a baseline.
        ignored: The options that were given, and that it does not take. One of several
            `--solver-option`s is listed as `solver_option:NAME`.
    """

    method: str
    settings: Settings
    share: float | None = None
    ignored: tuple[str, ...] = ()

    @property
    def is_baseline(self) -> bool:
        return self.method in BASELINES


def label_of(method: str, share: float | None) -> str:
    """A contender's name for people, from its `method` and its `share` of the entries: `gd 20%`."""
    if share is None or share == 1:
        return method
    return f"{method} {100 * share:.10g}%"


def plan_contenders(
    methods: Sequence[str], shares: Sequence[float], settings: Settings
) -> list[Contender]:
    """Each method at each share, and then the baselines. Raises if an option is wrong for one.

    Args:
        methods: Their names; none means all. MOG2 and the median are always added.
        shares: The subsamples to sweep; none means that of `settings`. A method that takes no
            subsample runs once.
        settings: The options that were given.
    """
    known = [*method_names(), *BASELINES]
    settings = without(settings, unused_options())
    contenders = []
    for name in dict.fromkeys([*(methods or method_names()), *_ALWAYS_RUN]):
        if name not in known:
            raise UsageError(f"There is no method {name!r}. {suggestion(name, known)}")
        swept = [replace(settings, subsample=share) for share in dict.fromkeys(shares)] or [
            settings
        ]
        # A method that takes no subsample is offered the smallest, so that a warning tells of it.
        sparsest = min(swept, key=lambda chosen: chosen.subsample or 1)
        if name in BASELINES:
            contenders.append(_baseline(name, sparsest))
        elif "subsample" in find_solver(name).accepts:
            contenders += [_method(name, chosen) for chosen in swept]
        else:
            contenders.append(_method(name, sparsest))
    return contenders


def _method(name: str, settings: Settings) -> Contender:
    solver = find_solver(name)
    refused = set(METHOD_OPTIONS - solver.accepts)
    if name == "alm":
        # It takes only a corruption of 0, which would turn it into matrix completion.
        refused.add("corruption")
    known = own_options(solver)
    parameters = [text for text in settings.solver_option if text.partition("=")[0] in known]
    own = replace(without(settings, refused), method=name, solver_option=tuple(parameters))
    share = sampled_share(solver_for(own), own)
    ignored = (*_given_among(refused, settings), *_unknown_parameters(settings, known))
    return Contender(name, own, share, ignored)


def _baseline(name: str, settings: Settings) -> Contender:
    refused = {
        field
        for field, option in Settings.options().items()
        if option.group != "Input" and field not in _BASELINE_OPTIONS
    }
    ignored = _given_among(refused - {*_MET_BY_BASELINES, "solver_option"}, settings)
    ignored += _unknown_parameters(settings, frozenset())
    return Contender(name, without(settings, refused), None, ignored)


def _given_among(refused: set[str], settings: Settings) -> tuple[str, ...]:
    if settings.subsample == 1:
        # Every method can look at all the entries.
        refused = refused - {"subsample"}
    return tuple(name for name in chosen_options(settings) if name in refused)


def _unknown_parameters(settings: Settings, known: frozenset[str]) -> tuple[str, ...]:
    return tuple(f"solver_option:{name}" for name in settings.solver_options if name not in known)


def warnings_about_options(contenders: Sequence[Contender], settings: Settings) -> list[str]:
    """A line for each option of `settings` that some or all of the `contenders` run without."""
    lines = [
        f"compare does not use {flag(name)}, so it changes nothing."
        for name in chosen_options(settings)
        if name in unused_options()
    ]
    refusers: dict[str, dict[str, None]] = defaultdict(dict)
    for contender in contenders:
        for name in contender.ignored:
            refusers[name][contender.method] = None
    for name, methods in refusers.items():
        option, _, parameter = name.partition(":")
        typed = f"{flag(option)} {parameter}".strip()
        lines.append(f"These do not take {typed}, and ran without it: {', '.join(methods)}.")
    return lines

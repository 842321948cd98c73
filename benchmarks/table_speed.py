"""`rpca decompose` on a long CSV, against pandas copying it and against a tenth of its rows."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import RPCA, in_turns, run, versus
from rpca_cli.outputs.formats import Row

_COPY = "import sys, pandas; pandas.read_csv(sys.argv[1]).to_csv(sys.argv[2], index=False)"
_COLUMNS, _RANK = 50, 5


def write_table(path: Path, rows: int) -> int:
    """Mixed units, noise, 1% of spikes and 1% of holes, to six digits. Returns the spikes."""
    generator = np.random.default_rng(0)
    right = generator.normal(size=(_RANK, _COLUMNS))
    values = generator.normal(size=(rows, _RANK)) @ right
    values += generator.normal(10, 0.3, values.shape)
    chance = generator.random(values.shape)
    values[chance < 0.01] += 20
    values[chance > 0.99] = np.nan
    times = pd.date_range("2024-01-01", periods=rows, freq="min", name="time")
    names = [f"sensor {column}" for column in range(_COLUMNS)]
    table = pd.DataFrame(values * np.geomspace(1, 1000, _COLUMNS), times, names)
    table.to_csv(path, float_format="%.6g")
    return int(np.count_nonzero(chance < 0.01))


def long_tables(scratch: Path, rows: int = 100_000) -> Iterator[Row]:
    short, long, out = scratch / "short.csv", scratch / "long.csv", scratch / "table"

    def decompose(path: Path) -> int:
        run(RPCA, "decompose", path, "-o", out, "--overwrite", "--quiet")
        return (out / "outliers.csv").read_bytes().count(b"\n") - 1

    spikes = write_table(short, rows)
    copy = partial(run, sys.executable, "-c", _COPY, short, scratch / "copy.csv")
    ours, theirs = in_turns(partial(decompose, short), copy, rounds=3)
    notes = f"{ours.result:,} outliers for {spikes:,} spikes"
    work = f"`decompose`, a {rows:,} x {_COLUMNS} CSV, whole process"
    yield versus(work, ours, "pandas reading and writing it", theirs, notes)

    spikes = write_table(long, 10 * rows)
    (longer,) = in_turns(partial(decompose, long), rounds=1)
    notes = f"{longer.seconds / ours.seconds:.1f} times as long; "
    notes += f"{longer.result:,} outliers for {spikes:,} spikes"
    yield versus("the same with ten times the rows", longer, "the shorter table", ours, notes)

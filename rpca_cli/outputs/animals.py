"""animals.csv: a row for each id, with its totals and its visits to each zone."""

import csv
import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rpca_cli.outputs.formats import write_csv
from rpca_cli.outputs.sink import Findings, Sink
from rpca_cli.outputs.store.ownership import ANIMALS_TABLE
from rpca_cli.pipeline.results import Needs
from rpca_cli.settings.regions import Calibration

_COLUMNS = ("id", "arena", "seconds", "distance", "mean_speed", "rest_seconds")
_ZONE_COLUMNS = ("seconds", "entries", "latency")


class AnimalsSink(Sink):
    """An animal that was not found has a row with only its id and its arena."""

    file = ANIMALS_TABLE
    needs = Needs(tracks=True)

    def close(self, findings: Findings) -> None:
        log = findings.paths
        assert log is not None
        per_pixel = Calibration.of(self.settings.calibrate).per_pixel
        rows = [_row(id, path.totals(), per_pixel) for id, path in log.paths.items()]
        rows += [{"id": id, "arena": arena} for id, arena in log.not_found.items()]
        write_csv(self.path, sorted(rows, key=lambda row: row["id"]), _columns(log.zones))


def join_animal_tables(tables: Mapping[str, Path], zones: Iterable[str], path: Path) -> None:
    """Write one table with the rows of several, each led by the name of its input.

    Args:
        tables: Each input's animals.csv, by the name of that input.
        zones: The names of the zones that they all have.
        path: The file to write.
    """
    columns = _columns(zones)
    rows = []
    for name, table in tables.items():
        with table.open(encoding="utf-8", newline="") as file:
            for cells in itertools.islice(csv.reader(file), 1, None):
                rows.append({"input": name} | dict(zip(columns, cells, strict=False)))
    write_csv(path, rows, ["input", *columns])


def _columns(zones: Iterable[str]) -> list[str]:
    return [*_COLUMNS, *(f"{zone}_{column}" for zone in zones for column in _ZONE_COLUMNS)]


def _row(id: int, totals: dict[str, Any], per_pixel: float) -> dict[str, Any]:
    row = {"id": id} | totals
    for column in ("distance", "mean_speed"):
        row[column] = float(f"{totals[column] * per_pixel:.8g}")
    for zone, visits in totals["zones"].items():
        row |= {f"{zone}_{column}": visits[column] for column in _ZONE_COLUMNS}
    return row

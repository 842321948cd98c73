"""What a job returns."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpca_cli.media.names import is_pattern

PathLike = str | os.PathLike[str]

# Of every report.json and summary.json.
SCHEMA_VERSION = 1
STAGES = ("decode", "survey", "solve", "mask", "encode")


@dataclass(frozen=True)
class Result:
    """The folder that was written, and the contents of its report.json."""

    directory: Path
    report: dict[str, Any]

    @property
    def files(self) -> dict[str, Path]:
        return {name: self.directory / name for name in self.report["files"]}

    @property
    def warnings(self) -> list[str]:
        return list(self.report["warnings"])


def output_folder(source: Path, given: PathLike | None, suffix: str = "rpca") -> Path:
    """`given`, or a folder named after the input in the working directory."""
    if given is not None:
        return Path(given)
    if str(source) == "-":
        return Path(f"stdin_{suffix}")
    named = Path(os.path.abspath(source.parent if is_pattern(source) else source))  # noqa: PTH100
    return Path(f"{named.name if os.path.isdir(named) else named.stem}_{suffix}")  # noqa: PTH112

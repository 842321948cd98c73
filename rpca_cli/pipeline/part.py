"""A share of one video, for a worker of a cluster."""

from dataclasses import dataclass

PARTS_FOLDER = ".rpca-parts"
# What a part leaves for the join, besides the outputs that were asked for.
PART_NOTES = "part.json"
PART_ROWS = "part.csv"


@dataclass(frozen=True)
class Part:
    """The windows that begin at frame `first` or later, and before `stop`."""

    first: int = 0
    stop: int | None = None

    def is_past(self, frame: int) -> bool:
        return self.stop is not None and frame >= self.stop

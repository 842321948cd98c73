"""What is reported of a followed object in one frame."""

import enum
from typing import NamedTuple

from rpca_cli.objects.blobs import Pose


class Status(enum.IntEnum):
    """How well an object is known in a frame."""

    SURE = 0
    # It shares a blob, or may have been taken for another.
    UNSURE = 1
    # It is not in the mask, and is taken to rest where it was last or is next seen.
    RESTING = 2
    # It is not in the mask, and its place is unknown.
    LOST = 3


class TrackPoint(NamedTuple):
    """One object in one frame. Arenas count from 1. The pose of a lost one is not to be used."""

    id: int
    arena: int
    pose: Pose
    status: Status

    @property
    def is_seen(self) -> bool:
        return self.status <= Status.UNSURE

import os

import pytest
from hypothesis import HealthCheck, settings

from rpca_cli.scenes import Scene, record
from tests.footage import ffmpeg

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# For the processes that tests start. Without bytecode, each would compile the package's source.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# An idle BLAS thread then sleeps at once. By default it spins, on a core that another test needs.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """A small generated video, with truth.mkv and background.mp4 beside it."""
    return record(Scene(128, 96, 40, seed=1), tmp_path_factory.mktemp("clip"))


@pytest.fixture(scope="session")
def long_clip(tmp_path_factory, clip):
    """Long enough for a run to be caught in the middle."""
    path = tmp_path_factory.mktemp("long") / "long.mp4"
    ffmpeg("-stream_loop", 59, "-i", clip, "-c", "copy", path)
    return path


@pytest.fixture(autouse=True)
def own_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

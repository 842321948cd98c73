"""Plans how many frames a job holds, so that it stays within its memory limit."""

import contextlib
import ctypes
import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

from rpca_cli.errors import InputError
from rpca_cli.media.frames import FrameFormat
from rpca_cli.pipeline.results import Needs
from rpca_cli.pipeline.windows import REMEMBERED_WINDOWS, SamplePlan
from rpca_cli.resources import available_cores, default_memory_limit
from rpca_cli.separation.background.fitting import NOISE_FRAMES
from rpca_cli.separation.background.plain import BATCH_BYTES, STILL_FRAMES, matrix_dtype
from rpca_cli.separation.background.solving import takes_missing
from rpca_cli.separation.background.start import MOST_RANK
from rpca_cli.separation.foreground.changes import TILE
from rpca_cli.separation.grids import Grids
from rpca_cli.settings.video import Settings
from rpca_cli.solvers.base import Solver, sampled_share

_MEBIBYTE = 1 << 20
# The interpreter and libraries, with room for compiling kernels.
_RESIDENT = 330 * _MEBIBYTE
_MOST_SAMPLES, _LEAST_SAMPLES = 160, 16
_FULL_SAMPLE_BYTES, _USUAL_FULL_SAMPLES, _LEAST_FULL_SAMPLES = 64 * _MEBIBYTE, 24, 6
# Measured for x264's `veryfast`, in bytes a pixel: its look-ahead, and each frame thread.
_ENCODER, _ENCODER_THREAD = 28, 9
DECODER_FRAMES = 17
_USUAL_RANK = 3
# In bytes a sample: the sums of a still's texture, the planes being added, and the picture.
_STILL_BYTES = 10
# With a stub joined at each end, a window is this much longer than asked.
LONGEST_WINDOW = 1.5
# For each working pixel of a frame that noise is measured on.
_CHANGE_BYTES = 8
# For each working pixel of a frame that the network is reading.
_NETWORK_BYTES = 240
_FACTOR_COPIES = 11
_UNKNOWN_SOLVER = 24
# Measured for each entry of a published subsample of float32. One of bytes takes 11.
_SCATTERED_ENTRY_BYTES = 18
# A decoding thread holds the frame that it is making, and its tables.
_DECODER_THREAD_FRAMES = 2
# With --plain: the highest rank that is estimated, and the solver's copies of its left factor.
_MOST_PLAIN_RANK = 5
_PLAIN_FACTOR_COPIES = 14
# In bytes an entry. A method that takes no rank may find a full one, and the bases of two earlier
# windows may still be held: the last one's, and that of the frame that the page shows.
_FULL_RANK_BASIS_BYTES = 8


class MemoryPlan(NamedTuple):
    samples: SamplePlan
    most_rank: int
    queue_depth: int
    encoder_threads: int
    limit: int
    # Frames that one model serves.
    window: int
    decoder_threads: int = 1
    mask_threads: int = 1
    # For the changed parts of a window's frames, which then need no second decoding.
    patch_bytes: int = 0
    # Whether the next window is sampled while this one is separated.
    samples_ahead: bool = False


def plan_memory(
    grids: Grids,
    settings: Settings,
    solver: Solver,
    needs: Needs,
    frames: int | None,
    buffered: int = 2 * DECODER_FRAMES,
) -> MemoryPlan:
    """The roomiest plan that fits. Raises InputError before anything large is allocated.

    `buffered` is how many of the input's frames its readers hold.
    """
    limit, threads = (
        settings.max_memory or default_memory_limit(),
        settings.threads or available_cores(),
    )
    frame = grids.full.size * grids.full.dtype.itemsize
    longest = min(math.ceil(LONGEST_WINDOW * settings.window), frames or math.inf)
    asked = int(longest if settings.fit_frames == "all" else settings.fit_frames or _MOST_SAMPLES)
    samples = max(asked, settings.rank or 0)
    least_samples = min(samples, max(_LEAST_SAMPLES, settings.rank or 0))
    full = max(_USUAL_FULL_SAMPLES, _FULL_SAMPLE_BYTES // frame) if grids.loses_detail else 0
    if not needs.frames:
        full = min(full, _USUAL_FULL_SAMPLES, frames or full)
    depth = 0 if threads == 1 else max(2, min(32, 8 * _MEBIBYTE // frame))
    encoder_threads = max(1, min(8, threads // 2))
    # One more than there are cores, since each waits for the frames that it refers to.
    decoder_threads = 1 if threads == 1 else min(8, threads + 1)
    rank, mask_threads = MOST_RANK, min(16, threads)
    # As much again as the samples take. If every frame is shown, each is decoded again anyway.
    small = grids.working.size * grids.working.dtype.itemsize
    patch_bytes = (full * frame + _MOST_SAMPLES * small) * (needs.frames and not needs.pictures)
    while True:
        window = settings.window
        if settings.fit_frames == "all" and samples < longest:
            window = int(samples / LONGEST_WINDOW)
        sampling = SamplePlan(samples, min(full, samples))
        plan = MemoryPlan(
            sampling,
            rank,
            depth,
            encoder_threads,
            limit,
            window,
            decoder_threads,
            mask_threads,
            patch_bytes,
            # Encoders would leave it no core.
            bool(patch_bytes and depth) and (frames or math.inf) > window,
        )
        remembered = min(REMEMBERED_WINDOWS, (frames - 1) // window if frames else math.inf)
        held = (
            own + int(remembered) * more
            for own, more in zip(sampling, sampling.carried(), strict=True)
        )
        holding = plan._replace(samples=SamplePlan(*held))
        needed = _peak(holding, grids, settings, solver, needs, buffered)
        if needed <= limit:
            return plan
        # Speed goes before anything that the result would show.
        if depth > 2 or max(encoder_threads, decoder_threads) > 1 or patch_bytes:
            depth, encoder_threads, decoder_threads, patch_bytes = min(depth, 2), 1, 1, 0
            continue
        if mask_threads > 1:
            mask_threads //= 2
            continue
        if samples == least_samples and rank == 1:
            raise _too_little_memory(grids.full, needed, limit)
        # Frames to learn from are worth more than a fourth change of light.
        if samples == least_samples or (rank > _USUAL_RANK and samples < _MOST_SAMPLES / 2):
            rank -= 1
        else:
            samples = max(least_samples, samples * 3 // 4)
        full = full and max(_LEAST_FULL_SAMPLES, full * 3 // 4)


def shortest_plain_window(settings: Settings) -> int:
    """The fewest frames that --plain solves as a window of their own."""
    return max(min(_LEAST_SAMPLES, settings.window), settings.rank or 0)


def asked_plain_window(settings: Settings, frames: int | None) -> int | None:
    """The length that the options give the windows of --plain, for an input of so many `frames`.

    A file is one matrix and gets None, unless --window has another value than its default.
    A stream may never end, so it always has windows.
    """
    if frames is not None and settings.window == Settings.window:
        return None
    return max(settings.window, shortest_plain_window(settings))


def plan_plain_memory(
    grids: Grids,
    settings: Settings,
    solver: Solver,
    needs: Needs,
    frames: int | None,
    buffered: int,
) -> MemoryPlan:
    """The plan for --plain, whose `window` is the most frames that one matrix holds.

    Its arguments and its error are those of `plan_memory`.
    """
    limit = settings.max_memory or default_memory_limit()
    threads = settings.threads or available_cores()
    layout = grids.full
    frame = layout.size * layout.dtype.itemsize
    plan = MemoryPlan(
        samples=SamplePlan(0, 0),
        most_rank=_MOST_PLAIN_RANK,
        queue_depth=0 if threads == 1 else max(2, min(32, 2 * _MEBIBYTE // frame)),
        encoder_threads=max(1, min(8, threads // 2)),
        limit=limit,
        window=settings.window,
        mask_threads=min(4, threads),
    )
    column_bytes = layout.size * _plain_entry_bytes(layout, settings, solver)
    shortest = shortest_plain_window(settings)
    while True:
        rank = settings.rank or plan.most_rank
        fixed = _RESIDENT + _flowing(plan, layout, settings, needs, buffered + shortest)
        # Results that wait for an encoder hold their columns of L, as floats.
        fixed += 2 * BATCH_BYTES + 4 * layout.size * (plan.queue_depth + 3 * plan.mask_threads)
        fixed += max(_PLAIN_FACTOR_COPIES * rank * 4 * layout.size, 2 * STILL_FRAMES * frame)
        room = int((limit - fixed) / column_bytes)
        if frames is not None and frames <= room:
            longest = max(frames, room - shortest)
            break
        # The last window also takes in the frames that are too few for another.
        longest = room - shortest
        if longest >= shortest:
            break
        if plan.most_rank == 1:
            needed = fixed + column_bytes * min(2 * shortest, frames or math.inf)
            raise _too_little_memory(layout, needed, limit)
        plan = plan._replace(most_rank=plan.most_rank - 1, encoder_threads=1, mask_threads=1)
    return plan._replace(window=min(longest, asked_plain_window(settings, frames) or longest))


def _plain_entry_bytes(layout: FrameFormat, settings: Settings, solver: Solver) -> float:
    """What each entry of the matrix takes while it is solved."""
    stored = matrix_dtype(layout).itemsize
    total = stored + _solver_entry_bytes(solver, settings, stored)
    if "rank" not in solver.accepts:
        total += _FULL_RANK_BASIS_BYTES
    return total


def _solver_entry_bytes(solver: Solver, settings: Settings, stored: int) -> float:
    """A solver's working memory for each entry of a matrix whose entries have `stored` bytes."""
    # Solvers state their need for a matrix of bytes. Their one copy of it is larger for floats.
    total: float = getattr(solver, "bytes_per_entry", _UNKNOWN_SOLVER) + (stored - 1)
    if settings.variant == "paper" and (share := sampled_share(solver, settings)) < 1:
        total += share * _SCATTERED_ENTRY_BYTES
    return total


def _too_little_memory(layout: FrameFormat, needed: float, limit: int) -> InputError:
    return InputError(
        f"Frames of {layout.width}x{layout.height} need about "
        f"{math.ceil(needed / _MEBIBYTE)}M with these options, and the limit is "
        f"{limit // _MEBIBYTE}M. Raise --max-memory, or use --scale or fewer --outputs."
    )


def _flowing(
    plan: MemoryPlan, layout: FrameFormat, settings: Settings, needs: Needs, buffered: int
) -> float:
    """The bytes of the frames that are on their way through decoders, queues and encoders."""
    frame = layout.size * layout.dtype.itemsize
    input_frame = frame / settings.scale**2 * (3 if settings.gray else 1)
    per_pixel = needs.compressed * (_ENCODER + _ENCODER_THREAD * plan.encoder_threads)
    writing = (per_pixel + needs.scratch) * layout.width * layout.height + needs.videos * 3 * frame
    queued = (4 if needs.frames else 1) * plan.queue_depth * frame
    return writing + buffered * input_frame + queued


def _peak(
    plan: MemoryPlan,
    grids: Grids,
    settings: Settings,
    solver: Solver,
    needs: Needs,
    buffered: int,
) -> int:
    full, working = grids.full, grids.working
    frame, small = full.size * full.dtype.itemsize, working.size * working.dtype.itemsize
    # Black is a component too.
    rank = settings.rank or plan.most_rank + 1

    buffered += 2 * _DECODER_THREAD_FRAMES * (plan.decoder_threads - 1)
    flowing = _flowing(plan, full, settings, needs, buffered)

    per_entry = _solver_entry_bytes(solver, settings, working.dtype.itemsize)
    if takes_missing(solver, settings):
        per_entry += 1 if getattr(solver, "reads_masked_arrays", False) else 5
    else:
        per_entry += working.dtype.itemsize
    samples = plan.samples.working * small
    factors = (_FACTOR_COPIES * rank + rank * (rank + 1)) * 4 * working.size
    solving = plan.samples.working * working.size * per_entry + factors
    # The last window's basis lives on while the next one's is built.
    lifting = (2 * rank + 4) * 4 * full.size if plan.samples.full else 0
    if not needs.frames:
        # Reading is over by then, so the readers' frames are free.
        lifting = max(0, _STILL_BYTES * full.size - buffered * frame)
    held = (
        plan.samples.full * frame
        + samples // 4
        + _NETWORK_BYTES * plan.mask_threads * math.prod(grids.shape)
        + plan.patch_bytes
        # A byte for each tile of each frame says how far it is from its stand-in.
        + plan.window * math.prod(grids.shape) // (2 * TILE) ** 2
        + _CHANGE_BYTES * min(plan.samples.working, NOISE_FRAMES) * math.prod(grids.shape)
    )
    held += plan.samples_ahead * (samples + plan.samples.full * frame + plan.patch_bytes)
    return int(_RESIDENT + flowing + held + max(2 * samples + solving + lifting / 3, lifting))


# Under glibc, a long run's memory creeps up unless mallopt(3) is told otherwise. Its parameters:
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
# In bytes: the smallest block that is mapped on its own, and the most that glibc raises that to.
_LARGE, _USUAL = 1 << 20, 32 << 20


def _glibc() -> ctypes.CDLL | None:
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    return libc if hasattr(libc, "malloc_trim") else None


def reuse_freed_memory() -> None:
    """Each frame's arrays then take the last frame's place, and the system clears no new pages."""
    if libc := _glibc():
        libc.mallopt(_MMAP_THRESHOLD, _USUAL)
        libc.mallopt(_TRIM_THRESHOLD, 2 * _USUAL)


@contextlib.contextmanager
def returning_memory() -> Iterator[None]:
    """For a step with large temporaries. In the heap they leave holes, which differ each time."""
    if (libc := _glibc()) is None:
        yield
        return
    libc.malloc_trim(0)
    libc.mallopt(_MMAP_THRESHOLD, _LARGE)
    try:
        yield
    finally:
        reuse_freed_memory()
        libc.malloc_trim(0)

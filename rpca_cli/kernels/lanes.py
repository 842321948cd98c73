"""A vector of numbers for kernels whose loops numba's vectoriser gives up on.

A vector is one AVX-512 or AVX register; on other CPUs LLVM splits it over narrower ones. It has
+, - and *. Offsets count elements of a C-contiguous array, and are not checked. These functions
exist only inside kernels, where `lane_code` takes their place.
"""

from typing import Any

from rpca_cli.kernels.calling import inner_loop
from rpca_cli.kernels.code_cache import CPU_FEATURES

VECTOR_BYTES = 64 if "+avx512f" in CPU_FEATURES else 32
COMPARED_BYTES = 32


def load(array: Any, offset: int, like: Any) -> Any:
    """The vector at `offset`, converted to the type of the vector `like`."""


def store(array: Any, offset: int, vector: Any) -> None:
    """Write the vector at `offset`."""


def prefetch(array: Any, offset: int) -> None:
    """Start fetching the cache line at `offset`, which may be out of bounds."""


def splat(number: Any) -> Any:
    """A vector with `number` in every lane."""


def total(vector: Any) -> Any:
    """The sum of the lanes."""


def magnitude(vector: Any) -> Any:
    """Each lane without its sign."""


def if_greater(first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if `first > second` and `otherwise` if not."""


def zero_unless(bits: Any, offset: int, vector: Any) -> Any:
    """Zero the lanes whose bits, from bit number `offset` of the bytes `bits` on, are clear."""


def tally(counts: Any, first: Any, second: Any) -> Any:
    """Add one where `first > second`. The bits of `counts` are integers."""


def tallied(counts: Any) -> Any:
    """The numbers that `tally` has counted."""


def unequal_bytes(first: Any, second: Any, offset: int) -> Any:
    """A bit for each of the COMPARED_BYTES from `offset` on, set where the arrays differ."""


def lowest_bit(bits: Any) -> Any:
    """The place of the lowest bit that is set."""


@inner_loop
def first_difference(first: Any, second: Any, start: int) -> Any:
    """The first place from `start` on where two rows of bytes differ, or else their length."""
    while start + COMPARED_BYTES <= first.size:
        bits = unequal_bytes(first, second, start)
        if bits != 0:
            return start + lowest_bit(bits)
        start += COMPARED_BYTES
    while start < first.size and first[start] == second[start]:
        start += 1
    return start


@inner_loop
def run_end(row: Any, start: int) -> Any:
    """The first place after `start` where a row of bytes has another value, or else its length."""
    return first_difference(row[1:], row[:-1], start) + 1


@inner_loop
def reflected(place: int, length: int) -> int:
    """A place beyond either end of a line, mirrored back in the end's middle."""
    place = abs(place)
    return place if place < length else max(0, 2 * length - 2 - place)

"""Puts scattered entries into the padded lines that `kernels.scattered` describes."""

from typing import Any

from rpca_cli.kernels.jit import kernel


@kernel
def pack_chosen(block: Any, chosen: Any, starts: Any, values: Any, indices: Any) -> None:
    """Make a line of the chosen entries of each row of a dense matrix.

    Args:
        block: The matrix, (rows, columns), in any order in memory.
        chosen: Whether each entry is kept, (rows, columns).
        starts: Where each padded line starts, and where the last ends, (rows + 1,).
        values: The entries' values are written here, (starts[-1],).
        indices: Their columns are written here, (starts[-1] + 1,). The last is scratch space.
    """
    rows, columns = block.shape
    for row in range(rows):
        end = starts[row]
        # Every column is written, and only a chosen one stays. A branch would be mispredicted.
        for column in range(columns):
            indices[end] = column
            end += chosen[row, column]
        for entry in range(starts[row], end):
            values[entry] = block[row, indices[entry]]
        for entry in range(end, starts[row + 1]):
            values[entry] = 0
            indices[entry] = columns


@kernel
def transpose_lines(
    values: Any,
    indices: Any,
    starts: Any,
    counts: Any,
    cursors: Any,
    new_values: Any,
    new_indices: Any,
) -> None:
    """Copy each entry into the line that crosses its own. The new lines' padding is left alone.

    Args:
        values: The entries, (entries,).
        indices: Their crossing lines, (entries,).
        starts: Where each line starts, (lines + 1,).
        counts: Each line's entries without its padding, (lines,).
        cursors: Where each new line starts, (crossing lines + 1,). It is used up.
        new_values: The values by crossing line.
        new_indices: The lines that they came from.
    """
    for line in range(counts.size):
        for entry in range(starts[line], starts[line] + counts[line]):
            place = cursors[indices[entry]]
            cursors[indices[entry]] = place + 1
            new_values[place] = values[entry]
            new_indices[place] = line

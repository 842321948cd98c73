"""The rows and columns of which a result should not be taken at its word."""

import numpy as np

from rpca_cli.matrices.arrangement import Arrangement
from rpca_cli.matrices.table import listing
from rpca_cli.solvers.problem import Problem
from rpca_cli.tables.outcome import Split

# As shares of a column's deviation: noise over the first leaves it unexplained, and that is
# remarkable where the usual column's noise is under the second.
_UNEXPLAINED, _WELL_EXPLAINED = 0.9, 0.3
# A column stands out with this multiple of the usual share of outliers, or of a small share.
_MANY, _FEW = 5.0, 0.02


def doubts_about(
    problem: Problem, found: Split, arranged: Arrangement
) -> tuple[dict[str, list[str | int]], list[str]]:
    """The report's fields that name corrupt lines, and warnings."""
    places, rank = (found.outliers.rows, found.outliers.columns), found.solution.factors.rank
    sides = ("rows", arranged.row_name), ("columns", arranged.column_name)
    fields, warnings = {}, []
    for side, (corrupt, (kind, name)) in enumerate(
        zip(found.corrupt_lines(problem), sides, strict=True)
    ):
        fields[f"corrupt_{kind}"] = names = [name(int(at)) for at in np.flatnonzero(corrupt)]
        if names:
            warnings.append(
                f"These {kind} are corrupt as a whole, so their low-rank part is unsure: "
                f"{listing(names)}."
            )
        counts = problem.counts[side]
        left = counts - np.bincount(places[side], minlength=len(counts))
        if found.treatment == "plain" and (few := np.count_nonzero((left < rank) & ~corrupt)):
            warnings.append(
                f"{few} {kind} have too few entries for rank {rank}, so their low-rank part is "
                "unsure. Try another --rank or --method."
            )
    shares = np.bincount(places[1], minlength=problem.shape[1]) / problem.counts[1]
    heavy = (shares > _MANY * max(_FEW, np.median(shares))) & (shares <= 0.5)
    if found.model is not None and not arranged.period and heavy.any():
        names = [arranged.column_name(int(at)) for at in np.flatnonzero(heavy)]
        warnings.append(
            f"These columns have far more outliers than the others: {listing(names)}. "
            "If their values span orders of magnitude, give their logarithms."
        )
    if found.model is not None and not arranged.period:
        left_over = found.outliers.column_noise / found.model.spread
        alone = np.flatnonzero(left_over > _UNEXPLAINED)
        if alone.size and np.median(left_over) < _WELL_EXPLAINED:
            names = [arranged.column_name(int(at)) for at in alone]
            warnings.append(
                "These columns share nothing with the others, so they are corrupt or unrelated, "
                f"and L holds little but their mean: {listing(names)}."
            )
    return fields, warnings

"""The matte's passes over pixels. Colours are float32 of shape (3, rows, columns)."""

from typing import Any

import numpy as np

from rpca_cli.kernels.jit import inner_loop, kernel

# A weight, three sums of colours, and six of their products: 00, 01, 02, 11, 12 and 22.
MOMENTS = 10


@kernel
def add_moments(colours: Any, weights: Any, out: Any) -> None:
    """Adds each pixel's weighted moments to its cell of 2 x 2 in `out`."""
    for y in range(weights.shape[0]):
        for x in range(weights.shape[1]):
            weight = weights[y, x] / 4
            if weight > 0:
                cell, product = out[y // 2, x // 2], 4
                cell[0] += weight
                for i in range(3):
                    cell[1 + i] += weight * colours[i, y, x]
                    for j in range(i, 3):
                        cell[product] += weight * colours[i, y, x] * colours[j, y, x]
                        product += 1


@inner_loop
def _interpolate(cells: Any, y: int, x: int, out: Any) -> None:
    """A pixel's centre is a quarter of a cell from that of its own cell."""
    row, column = y // 2, x // 2
    other_row = min(max(row + 2 * (y % 2) - 1, 0), cells.shape[0] - 1)
    other_column = min(max(column + 2 * (x % 2) - 1, 0), cells.shape[1] - 1)
    for k in range(MOMENTS):
        near = 3 * cells[row, column, k] + cells[row, other_column, k]
        far = 3 * cells[other_row, column, k] + cells[other_row, other_column, k]
        out[k] = (3 * near + far) / 16


@kernel
def add_evidence(
    frame: Any,
    background: Any,
    moments: Any,
    noise: Any,
    unrest: Any,
    alpha: Any,
    band: Any,
    precision: Any,
    weighted: Any,
) -> None:
    """Generalised least squares for alpha in frame - background = alpha (F - background).

    F has the mean and covariance of `moments`, and the noise has the variances `noise` times
    `unrest`. In `band`, this adds to `precision`, and the estimate times that to `weighted`.
    The error's covariance depends on alpha, so the fit is done twice, starting from `alpha`.
    """
    m = np.empty(MOMENTS)
    for y in range(band.shape[0]):
        for x in range(band.shape[1]):
            if not band[y, x]:
                continue
            _interpolate(moments, y, x, m)
            b0, b1, b2 = background[0, y, x], background[1, y, x], background[2, y, x]
            d0, d1, d2 = frame[0, y, x] - b0, frame[1, y, x] - b1, frame[2, y, x] - b2
            u0, u1, u2 = m[1] - b0, m[2] - b1, m[3] - b2
            guess, own, product = alpha[y, x], 0.0, 0.0
            for _ in range(2):
                share = guess * guess
                a = share * (m[4] - m[1] * m[1]) + unrest[y, x] * noise[0]
                b = share * (m[5] - m[1] * m[2])
                c = share * (m[6] - m[1] * m[3])
                d = share * (m[7] - m[2] * m[2]) + unrest[y, x] * noise[1]
                e = share * (m[8] - m[2] * m[3])
                f = share * (m[9] - m[3] * m[3]) + unrest[y, x] * noise[2]
                # The covariance [[a, b, c], [b, d, e], [c, e, f]] is inverted by its cofactors.
                c00, c01, c02 = d * f - e * e, c * e - b * f, b * e - c * d
                c11, c12, c22 = a * f - c * c, b * c - a * e, a * d - b * b
                determinant = a * c00 + b * c01 + c * c02
                v0 = (c00 * u0 + c01 * u1 + c02 * u2) / determinant
                v1 = (c01 * u0 + c11 * u1 + c12 * u2) / determinant
                v2 = (c02 * u0 + c12 * u1 + c22 * u2) / determinant
                own, product = v0 * u0 + v1 * u1 + v2 * u2, v0 * d0 + v1 * d1 + v2 * d2
                # Rounding can leave the covariance of very large floats without an inverse.
                if not (determinant > 0 and own >= 0):
                    own = product = 0.0
                guess = min(max((weighted[y, x] + product) / (precision[y, x] + own), 0.0), 1.0)
            precision[y, x] += own
            weighted[y, x] += product


@kernel
def relax(weighted: Any, total: Any, across: Any, down: Any, alpha: Any, out: Any) -> None:
    """A Jacobi step: each pixel becomes the weighted mean of its estimate and its neighbours.

    `alpha` and `out` have a border of one pixel. `across` and `down` tie each pixel to the one
    before it, and have one more column and one more row.
    """
    for y in range(total.shape[0]):
        above, row, below, target = alpha[y], alpha[y + 1], alpha[y + 2], out[y + 1]
        ties, upper, lower = across[y], down[y], down[y + 1]
        own, divisor = weighted[y], total[y]
        for x in range(own.size):
            sideways = ties[x] * row[x] + ties[x + 1] * row[x + 2]
            upright = upper[x] * above[x + 1] + lower[x] * below[x + 1]
            target[x + 1] = (own[x] + sideways + upright) / divisor[x]


@kernel
def reconstruct(marker: Any, limit: Any) -> None:
    """Spreads `marker` to its four neighbours, never above `limit`, until nothing changes.

    This is grey-scale reconstruction by dilation, in raster scans (Vincent 1993).
    """
    rows, columns = marker.shape
    step, has_changed = 1, True
    while has_changed or step < 0:
        has_changed = has_changed and step < 0
        for y in range(rows) if step > 0 else range(rows - 1, -1, -1):
            row, most, before = marker[y], limit[y], marker[min(max(y - step, 0), rows - 1)]
            last = row[0 if step > 0 else columns - 1]
            for x in range(columns) if step > 0 else range(columns - 1, -1, -1):
                last = min(max(row[x], before[x], last), most[x])
                has_changed |= last != row[x]
                row[x] = last
        step = -step

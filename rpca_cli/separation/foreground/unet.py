"""Runs the U-Net of `training/network.py` in fixed point."""

import functools
from importlib import resources
from typing import NamedTuple

import numpy as np

from rpca_cli.kernels.convolution import (
    ADDED,
    GROUP,
    LINEAR,
    RECTIFIED,
    VALUE_BITS,
    WEIGHT_BITS,
    convolve,
)
from rpca_cli.media.frames import Image
from rpca_cli.solvers.base import Array

_HALVINGS = 4
# In blocks: what the sides of its input are multiples of.
STRIDE = 2**_HALVINGS


class Layer(NamedTuple):
    """As the kernel takes them."""

    weights: Array
    bias: Array

    @classmethod
    def of(cls, weights: Array, bias: Array) -> "Layer":
        """From floats in PyTorch's order. Channels of zeros fill the last group."""
        outputs, inputs, side, _ = weights.shape
        padded = np.pad(weights, ((0, -outputs % GROUP), (0, -inputs % GROUP), (0, 0), (0, 0)))
        whole = np.rint(padded * 2**WEIGHT_BITS).astype(np.int16)
        grouped = whole.reshape(len(whole) // GROUP, GROUP, -1, 2, side, side)
        pairs = np.ascontiguousarray(grouped.transpose(0, 4, 5, 2, 1, 3)).view(np.int32)[..., 0]
        # With a half added, the kernel's shift rounds to the nearest.
        offsets = (np.pad(bias, (0, -outputs % GROUP)) * 2**VALUE_BITS + 0.5) * 2**WEIGHT_BITS
        return cls(pairs, np.rint(offsets).astype(np.int32))

    def __call__(self, values: Image, stride: int = 1, mode: int = RECTIFIED) -> Image:
        rows, columns = ((side - 2) // stride + 2 for side in values.shape[:2])
        out = np.empty((rows, columns, len(self.bias)), np.int16)
        convolve(values.view(np.int32), *self, stride, mode, out)
        return out

    def add_enlarged(self, values: Image, out: Image) -> Image:
        convolve(values.view(np.int32), *self, 1, ADDED, out)
        return out


def stored_layers() -> list[tuple[Array, Array]]:
    """Each convolution's weights and bias, in the order in which they are applied."""
    with resources.files(__package__).joinpath("network.npz").open("rb") as file:
        arrays = dict(np.load(file))
    return [(arrays[f"weights_{n}"], arrays[f"bias_{n}"]) for n in range(len(arrays) // 2)]


@functools.cache
def _layers() -> list[Layer]:
    *body, (weights, bias) = stored_layers()
    # The head has four outputs for a block. Those of 2 x 2 blocks fill a group.
    head = np.zeros((2, 2, 2, 2, weights.shape[1], 4, 4), np.float32)
    for y, x in np.ndindex(2, 2):
        head[y, :, x, :, :, y : y + 3, x : x + 3] = weights.reshape(2, 2, *weights.shape[1:])
    biases = np.tile(bias.reshape(2, 2), (2, 2)).ravel()
    return [Layer.of(*each) for each in (*body, (head.reshape(GROUP, -1, 4, 4), biases))]


def log_odds(inputs: Image) -> Image:
    """From a map of blocks to its pixels' log odds. See `kernels.convolution` for the form."""
    layers = iter(_layers())
    levels = [next(layers)(inputs)]
    for _ in range(_HALVINGS):
        halved = next(layers)(levels[-1], 2)
        levels.append(next(layers)(halved))
    found = levels.pop()
    while levels:
        joined = next(layers).add_enlarged(found, levels.pop())
        found = next(layers)(joined)
    # A word of 64 bits is one row of 4 x 4 pixels.
    squares = next(layers)(found, 2, LINEAR)[1:-1, 1:-1].view(np.int64)
    pixels = np.ascontiguousarray(squares.swapaxes(1, 2)).view(np.int16)
    return pixels.reshape(4 * len(squares), -1)

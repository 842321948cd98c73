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
    Step,
    run_steps,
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


@functools.cache
def _flat_layers() -> Layer:
    return Layer(*(np.concatenate(arrays, axis=None) for arrays in zip(*_layers(), strict=True)))


class _Map(NamedTuple):
    """Its place among the values, and its size within its border."""

    start: int
    rows: int
    columns: int

    def stop(self, channels: int) -> int:
        return self.start + (self.rows + 2) * (self.columns + 2) * channels


@functools.lru_cache(256)
def _program(rows: int, columns: int) -> tuple[Array, _Map]:
    """The steps for inputs of that size, and the last one's output.

    All run in one call, since a small span takes less time than threads need to pass the GIL on.
    """
    steps: list[Step] = []
    layers, free, weight, bias = iter(_layers()), 0, 0, 0

    def layer(source: _Map, stride: int = 1, mode: int = RECTIFIED, to: _Map | None = None) -> _Map:
        nonlocal free, weight, bias
        weights, biases = next(layers)
        groups, side, _, depth, _ = weights.shape
        size = source.rows // stride, source.columns // stride
        if to is None:
            to = _Map(free, *size)
            free = to.stop(len(biases))
        places = source.start // 2, source.columns, depth, to.start, *size
        steps.append(Step(*places, weight, bias, groups, side, stride, mode))
        weight, bias = weight + weights.size, bias + biases.size
        return to

    levels = [layer(_Map(0, rows, columns))]
    for _ in range(_HALVINGS):
        levels.append(layer(layer(levels[-1], 2)))
    found = levels.pop()
    while levels:
        found = layer(layer(found, 1, ADDED, levels.pop()))
    found = layer(found, 2, LINEAR)
    return np.array(steps, np.int64), found


def log_odds(inputs: Image) -> Image:
    """From a map of blocks to its pixels' log odds. See `kernels.convolution` for the form."""
    steps, last = _program(len(inputs) - 2, inputs.shape[1] - 2)
    values = np.empty(last.stop(GROUP), np.int16)
    run_steps(inputs.view(np.int32).ravel(), *_flat_layers(), steps, values.view(np.int32), values)
    # A word of 64 bits is one row of 4 x 4 pixels.
    squares = values[last.start :].view(np.int64).reshape(last.rows + 2, -1, 4)[1:-1, 1:-1]
    pixels = np.ascontiguousarray(squares.swapaxes(1, 2)).view(np.int16)
    return pixels.reshape(4 * last.rows, -1)

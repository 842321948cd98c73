"""Random crops of examples, as the product's own code would show them to the network."""

from collections.abc import Sequence

import numpy as np

from rpca_cli.kernels.convolution import VALUE_BITS
from rpca_cli.media.frames import Image, Mask
from rpca_cli.separation.foreground.network import Evidence, inputs
from rpca_cli.separation.foreground.residual import Residual, exposure_of
from training.examples import BACKGROUND, OBJECT, Example
from training.patterns import Dice

_ZEROS = (16.0, 128.0)
# Crops in a batch, by their side in blocks. The product runs on small pieces too.
_CROPS = {64: 10, 48: 18, 32: 36}


def lifelike(examples: Sequence[Example]) -> list[Example]:
    """The same examples, about as often as footage has their like.

    A take is too short for a good fit, so its residual strays far more often than a real one does.
    A network that ends its training on those doubts even plain objects.
    """
    chosen = []
    for number, example in enumerate(examples):
        residual = Residual(example.seen, example.expected, _ZEROS)
        scores = residual.z_scores(np.minimum(*example.deviations).astype(np.float32))
        labels = example.labels[::2, ::2]
        objects, strays = labels == OBJECT, np.count_nonzero((scores > 8) & (labels == BACKGROUND))
        is_shown = not objects.any() or np.median(scores[objects]) > 2.5
        if example.motion:
            chosen += [example] * (number % 3 > 0)
        elif is_shown and strays <= 2 * objects.sum() + 3:
            # Small objects have few pixels to learn from.
            chosen += [example] * (3 if 0 < objects.sum() < 60 else 2 if objects.any() else 1)
        elif number % 4 == 0:
            chosen.append(example)
    return chosen


def batch(dice: Dice, examples: Sequence[Example], is_late: bool) -> tuple[Image, Mask]:
    side = int(dice.choice(list(_CROPS), p=[0.45, 0.25, 0.3] if is_late else [0.6, 0.25, 0.15]))
    crops = [
        _crop(dice, examples[n], side) for n in dice.integers(len(examples), size=_CROPS[side])
    ]
    channels, labels = zip(*crops, strict=True)
    return np.stack(channels), np.stack(labels)


def _crop(dice: Dice, example: Example, side: int) -> tuple[Image, Mask]:
    room = np.subtract(example.seen[1].shape, side)
    corner = dice.integers(room + 1)
    if dice.chance(0.5) and len(places := np.argwhere(example.labels[::2, ::2] == OBJECT)):
        corner = (places[dice.integers(len(places))] - dice.integers(side, size=2)).clip(0, room)
    down, across, is_turned = -1 if dice.chance(0.07) else 1, dice.sign(), dice.chance(0.07)

    def cut(picture: Image) -> Image:
        scale = picture.shape[-1] // example.seen[1].shape[-1]
        (top, left), length = corner * scale, side * scale
        piece = picture[..., top : top + length, left : left + length][..., ::down, ::across]
        return np.ascontiguousarray(piece.swapaxes(-1, -2) if is_turned else piece)

    order = (0, 2, 1) if dice.chance(0.25) else (0, 1, 2)
    seen, expected = ([cut(planes[n]) for n in order] for planes in example[:2])
    residual = Residual(seen, expected, _ZEROS)
    # A crop is flat more often than a frame, and a burned-in clock widens a faint scene's range.
    residual.expected = tuple(expected)
    gain, middle = exposure_of(example.expected[0])
    gain = dice.uniform(1, gain) if dice.chance(0.25) else gain
    residual.exposure = gain * dice.scale(0.85, 1.2), middle + dice.normal(0, 10) / gain
    first, true = (cut(each).astype(np.float32) for each in example.deviations)
    true = np.minimum(first, true) if dice.chance(0.5) else true
    deviations = true * (first / true) ** dice.choice([1, 0.5, 0.25, 0]) * dice.scale(0.85, 1.2)
    earlier = [cut(each) for each in example.earlier]
    if dice.chance(0.12):
        earlier = []
    elif dice.chance(0.08):
        # Some cameras repeat frames.
        earlier = [residual.blocks[0], residual.blocks[0] if dice.chance(0.5) else earlier[0]]
    motion = tuple(map(cut, example.motion))
    evidence = Evidence(residual, deviations.astype(np.float32), tuple(earlier), motion)
    channels = inputs(evidence, np.s_[0:side, 0:side])[1:-1, 1:-1].transpose(2, 0, 1)
    return channels / np.float32(2**VALUE_BITS), cut(example.labels)

"""What light leaves alone: which way each pixel differs from its surroundings."""

import cv2
import numpy as np

from rpca_cli.media.frames import Pixels

# In grey levels. Added before a logarithm, so that noise in the dark is no change of light.
DARK = 8.0


def log_luma(luma: Pixels) -> Pixels:
    """Light multiplies, so here it adds. Black is at zero."""
    logs: Pixels = np.log(np.maximum(luma, 0) + np.float32(DARK))
    return logs


def detail(logs: Pixels) -> Pixels:
    return logs - cv2.blur(logs, (3, 3))


def structure(logs: Pixels) -> Pixels:
    """The detail, levelled off at a tenth of the brightness so that no one edge outweighs all."""
    levelled: Pixels = np.tanh(10 * detail(logs))
    return levelled

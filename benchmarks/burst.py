"""A generated burst of hand-held photos, with people who pass through it."""

from pathlib import Path

import cv2
import numpy as np

PHOTOS = 9
# As shares of the width, and in degrees: how far a hand drifts between photos.
_DRIFT, _TURN = 0.004, 0.2


def write_burst(folder: Path, width: int = 6000, height: int = 4000) -> np.ndarray:
    """Returns the empty scene, as B G R."""
    random = np.random.default_rng(0)
    scene = np.full((height, width, 3), 125, np.int16)
    for cells in (6, 40, 300, width // 3):
        layer = random.normal(0, 16, (cells * height // width, cells, 3))
        layer = (layer + 2 * layer[..., :1]) / 2.2
        scene += cv2.resize(layer.astype(np.int16), (width, height))
    for _ in range(150):
        corner = random.integers(0, (width, height))
        opposite = corner + random.integers(width // 200, width // 30, 2)
        cv2.rectangle(scene, corner, opposite, random.integers(30, 220, 3).tolist(), width // 400)
    scene = scene.clip(0, 255).astype(np.uint8)
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(PHOTOS):
        photo = scene.copy()
        for person, colour in enumerate([(30, 30, 200), (200, 60, 30), (20, 20, 20)]):
            across = (0.1 + 0.3 * person + 0.105 * index) % 1
            centre = round(width * across), round(height * (0.3 + 0.2 * person))
            cv2.ellipse(photo, centre, (width // 40, height // 8), 0, 0, 360, colour, cv2.FILLED)
        hand = cv2.getRotationMatrix2D((width / 2, height / 2), random.normal(0, _TURN), 1)
        hand[:, 2] += random.normal(0, _DRIFT * width, 2)
        photo = cv2.warpAffine(photo, hand, (width, height), borderMode=cv2.BORDER_REFLECT)
        cv2.imwrite(str(folder / f"{index}.jpg"), photo, [cv2.IMWRITE_JPEG_QUALITY, 92])
    return scene

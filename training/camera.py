"""From light to frames: weather in front of the lens, the sensor, and real codecs."""

import math
from collections.abc import Sequence

import av
import cv2
import numpy as np

from rpca_cli.media.frames import Image, Mask, Pixels
from training.patterns import Dice, Shape, blurred, field


class Sensor:
    """A colour, grey or thermal camera, with its lens and its processing."""

    def __init__(self, dice: Dice, shape: Shape) -> None:
        self._dice, self._shape = dice, shape
        self._is_grey = dice.chance(0.3)
        # Footage that was scaled down is sharper than any lens.
        self._blur = 0.3 if dice.chance(0.35) else dice.scale(0.4, 1.6)
        # Thermal cameras draw a wide dark halo around what is hot.
        is_thermal = self._is_grey and dice.chance(0.3)
        self._halo = dice.uniform(3, 9) if is_thermal else dice.uniform(0.8, 2)
        self._sharpening = dice.uniform(0.1, 0.9) if is_thermal or dice.chance(0.4) else 0
        self._exposure = dice.scale(0.2, 0.7) if dice.chance(0.1) else dice.scale(0.85, 1.4)
        self._clearness = np.ones((*shape, 1), np.float32)
        if dice.chance(0.14):
            depth = np.exp(dice.uniform(0, 0.4) * field(dice, shape, 120))[..., None]
            self._clearness = (dice.scale(0.12, 0.6) * depth).clip(0, 1)
        self._haze = (1 - self._clearness) * dice.uniform(40, 200) + dice.uniform(-5, 15)
        self._noise = dice.scale(0.4, 3.5) if dice.chance(0.85) else dice.uniform(3, 10)
        self._noise *= float(np.sqrt(self._clearness.mean()))
        self._grain, self._colour_noise = dice.scale(1, 2.2), dice.scale(0.2, 1.2)
        self._bleeding = dice.scale(0.7, 2.5) if dice.chance(0.4) else 0
        self._weather = dice.weighted(none=22, snow=1.2, rain=0.7, insects=0.5)
        self._flakes, self._fall = dice.scale(4, 90), dice.normal((0, 6), 3)

    def exposed(self, light: Image) -> Pixels:
        """An 8-bit RGB frame."""
        dice, picture = self._dice, blurred(light, self._blur)
        picture = picture * (self._exposure * self._clearness) + self._haze
        if self._weather != "none":
            picture += self._particles()[..., None] * (240 - picture)
        luma, *chroma = cv2.split(cv2.cvtColor(picture.clip(0, 262), cv2.COLOR_RGB2YCrCb))
        luma = luma + self._noise * field(dice, self._shape, self._grain)
        if self._sharpening:
            luma += self._sharpening * (luma - blurred(luma, self._halo))
        if self._is_grey:
            return cv2.merge([cv2.convertScaleAbs(luma.clip(0))] * 3)
        chroma = [
            blurred(each, self._bleeding)
            + self._noise * self._colour_noise * field(dice, self._shape, 2 * self._grain)
            for each in chroma
        ]
        return cv2.convertScaleAbs(
            cv2.cvtColor(cv2.merge([luma, *chroma]), cv2.COLOR_YCrCb2RGB).clip(0)
        )

    def outlined(self, cover: Image) -> Mask:
        """People who draw masks take in all that the lens spreads an object over."""
        spread = cv2.GaussianBlur(cover, (0, 0), math.hypot(0.5, self._blur))
        nearby = cv2.dilate(spread, np.ones((7, 7), np.uint8))
        return (spread > 0.25 * nearby) & (spread > 0.04)

    def _particles(self) -> Image:
        """They are so near and so quick that no two frames have the same ones."""
        dice, layer = self._dice, np.zeros(self._shape, np.uint8)
        count = dice.poisson(1.5 if self._weather == "insects" else self._flakes)
        for start in dice.uniform(0, self._shape[::-1], (count, 2)):
            path = {
                "snow": self._fall * dice.uniform(0, 0.6),
                "rain": self._fall * dice.uniform(1, 3),
                "insects": dice.normal(0, 9, 2),
            }[self._weather]
            width = 1 if self._weather == "rain" else int(dice.scale(1, 4.5))
            ends = np.rint([start, start + path]).astype(int).tolist()
            cv2.line(layer, *ends, (dice.uniform(30, 255) / math.sqrt(width),), width)
        return blurred(layer * np.float32(1 / 255), 0.7)


def recorded(dice: Dice, pictures: Sequence[Pixels]) -> list[Pixels]:
    """The frames as flat 4:2:0 planes, after H.264 and perhaps JPEG before it."""
    if dice.chance(0.3):
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(dice.integers(45, 95))]
        pictures = [cv2.imdecode(cv2.imencode(".jpg", p, quality)[1], 1) for p in pictures]
    encoder, decoder = av.CodecContext.create("libx264", "w"), av.CodecContext.create("h264", "r")
    encoder.height, encoder.width = pictures[0].shape[:2]
    encoder.pix_fmt, encoder.thread_count, decoder.thread_count = "yuv420p", 1, 1
    crf = dice.uniform(12, 21) if dice.chance(0.65) else dice.uniform(21, 33)
    encoder.options = {"crf": f"{crf:.0f}", "preset": "veryfast", "g": f"{dice.scale(8, 99):.0f}"}
    packets = []
    for number, picture in enumerate(pictures):
        planes = cv2.cvtColor(picture, cv2.COLOR_RGB2YUV_I420)
        frame = av.VideoFrame.from_ndarray(planes, "yuv420p")
        frame.pts = number
        packets += encoder.encode(frame)
    packets += encoder.encode(None)
    return [f.to_ndarray().ravel() for packet in [*packets, None] for f in decoder.decode(packet)]

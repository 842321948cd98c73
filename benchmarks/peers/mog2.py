"""A plain OpenCV script: `python mog2.py VIDEO MASK` writes MOG2's mask as FFV1."""

import sys

import cv2


def write_mask(video: str, mask: str) -> None:
    capture = cv2.VideoCapture(video)
    size = [
        int(capture.get(side)) for side in (cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT)
    ]
    codec = cv2.VideoWriter.fourcc(*"FFV1")
    writer = cv2.VideoWriter(mask, codec, capture.get(cv2.CAP_PROP_FPS), size, isColor=False)
    subtractor = cv2.createBackgroundSubtractorMOG2()
    while (frame := capture.read()[1]) is not None:
        writer.write(subtractor.apply(frame))
    writer.release()


if __name__ == "__main__":
    write_mask(*sys.argv[1:])

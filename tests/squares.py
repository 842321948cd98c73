"""Tiny clips in which a bright square shows in chosen frames, and sound that tells the time."""

import numpy as np

from tests.footage import encode, ffmpeg

RATE, SIDE = 25, 10
# A beep of 40 ms begins at every multiple of this many seconds.
BEEP_PERIOD = 0.4


def squares(count, *visits, size=(48, 64), seed=0):
    """RGB frames and true masks. A visit is a range of frames."""
    random = np.random.default_rng(seed)
    scene = random.integers(40, 130, (size[0] // 4, size[1] // 4, 3)).repeat(4, 0).repeat(4, 1)
    frames = (scene + random.integers(0, 3, (count, *size, 1))).astype(np.uint8)
    masks = np.zeros((count, *size), bool)
    for visit in visits:
        for number in visit:
            left = 2 * (number - visit.start) % (size[1] - SIDE)
            masks[number, 20 : 20 + SIDE, left : left + SIDE] = True
    frames[masks] = 235
    return frames, masks


def snowy_night(count=60):
    """Grey frames with a few flakes in each. Someone crosses in frames 20 to 39."""
    random = np.random.default_rng(0)
    frames = random.integers(88, 92, (count, 120, 160), np.uint8)
    for number, frame in enumerate(frames):
        for y, x in random.integers(0, (110, 155), (2, 2)):
            frame[y : y + 8, x : x + 4] = 230
        if 20 <= number < 40:
            frame[50:80, 6 * (number - 18) : 6 * (number - 15)] = 20
    return frames


def with_beeps(frames, path, sound="aac", *options):
    silent = encode(frames, path.with_name(f"silent-{path.stem}.mkv"), "-c:v", "ffv1")
    beeps = (
        f"aevalsrc=0.8*sin(2*PI*1000*t)*lt(mod(t\\,{BEEP_PERIOD})\\,0.04):d={len(frames) / RATE}"
    )
    video = ("-c:v", "libx264", "-pix_fmt", "yuv420p", "-crf", 12, *options)
    ffmpeg("-i", silent, "-f", "lavfi", "-i", beeps, *video, "-c:a", sound, path)
    return path


def beeps_in(path):
    """The times at which beeps begin, and the length of the sound, as a player has them."""
    placed = ("-af", "aresample=8000:async=1:min_hard_comp=0.005:first_pts=0")
    samples = np.frombuffer(ffmpeg("-i", path, *placed, "-ac", 1, "-f", "f32le", "-").stdout, "<f4")
    loud = np.flatnonzero(np.abs(samples) > 0.3) / 8000
    return loud[np.diff(loud, prepend=-1) > 0.1], len(samples) / 8000

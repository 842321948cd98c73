"""`python idf1.py TRUTH TRACKS BOXES REACH MEMORY` prints motmetrics' IDF1 at an IoU of 0.5.

It scores TRACKS, and BOXES as trackpy links their centres: within REACH pixels, over MEMORY frames.
The files have MOTChallenge's columns.
"""

import json
import sys

import motmetrics
import numpy as np
import pandas as pd
import trackpy


def idf1(truth: np.ndarray, tracks: np.ndarray) -> float:
    matches = motmetrics.MOTAccumulator(auto_id=True)
    for frame in np.unique(truth[:, 0]):
        true, found = truth[truth[:, 0] == frame], tracks[tracks[:, 0] == frame]
        # Its own iou_matrix calls a function that NumPy 2 has dropped.
        distances = 1 - motmetrics.distances.boxiou(true[:, None, 2:6], found[None, :, 2:6])
        matches.update(true[:, 1], found[:, 1], np.where(distances > 0.5, np.nan, distances))
    return float(motmetrics.metrics.create().compute(matches, metrics=["idf1"])["idf1"].iloc[0])


def linked(boxes: np.ndarray, reach: float, memory: int) -> np.ndarray:
    x, y = (boxes[:, 2:4] + boxes[:, 4:6] / 2).T
    trackpy.quiet()
    table = pd.DataFrame({"frame": boxes[:, 0].astype(int), "x": x, "y": y})
    ids = trackpy.link(table, reach, memory=memory).sort_index()["particle"]
    return np.column_stack([boxes[:, 0], ids, boxes[:, 2:]])


if __name__ == "__main__":
    truth, tracks, boxes = (np.loadtxt(path, delimiter=",") for path in sys.argv[1:4])
    theirs = linked(boxes, float(sys.argv[4]), int(sys.argv[5]))
    print(json.dumps({"rpca": idf1(truth, tracks), "trackpy": idf1(truth, theirs)}))

"""Things followed from frame to frame: their ids, boxes and paths."""

"""Split a video, or any matrix, into a low-rank part and a sparse part."""

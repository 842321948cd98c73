"""Reads video through FFmpeg."""

"""Whole jobs, from an input path to files on disk; the commands and the library call these."""

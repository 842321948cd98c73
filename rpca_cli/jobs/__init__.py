"""Each command's work, from a path to a result; the command line and the library call these."""

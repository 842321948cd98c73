"""An output folder: which files in it are ours, and how new ones appear whole or not at all."""

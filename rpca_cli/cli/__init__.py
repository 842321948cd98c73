"""The `rpca` command: a file for each subcommand."""

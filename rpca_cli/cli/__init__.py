"""The `rpca` command."""

"""Failures that a user can act on. Each message is one line: the cause, then the remedy."""

# The exit code after Ctrl-C or SIGTERM.
INTERRUPTED = 130


class RpcaError(Exception):
    """Base of every failure that the command reports without a traceback."""

    exit_code = 1


class UsageError(RpcaError, ValueError):
    """An option is invalid, or makes no sense with another."""

    exit_code = 2


class InputError(RpcaError, ValueError):
    """An input is missing, unreadable or beyond a stated limit."""


class OutputError(RpcaError):
    """A result cannot be written."""


class SolverError(RpcaError):
    """A solver diverged or failed."""


class MissingExtraError(RpcaError, ImportError):
    """An optional package is not installed."""

"""Failures an operator sees. Each message names the cause and the next step; each class is an exit code."""


class VolrepError(Exception):
    exit_code = 1


class BadValue(VolrepError):
    exit_code = 2


class NoAgent(VolrepError):
    exit_code = 3


class Refused(VolrepError):
    """Going on would be unsafe: no quorum, a disk in use, or data at stake."""

    exit_code = 4


def from_exit_code(code: int, message: str) -> VolrepError:
    kinds = {kind.exit_code: kind for kind in (BadValue, NoAgent, Refused)}
    return kinds.get(code, VolrepError)(message)


def describe(error: BaseException) -> str:
    """The cause in a form that fits inside a sentence."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__

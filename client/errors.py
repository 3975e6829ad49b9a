"""One exception for each kind of error that the daemon answers with."""

import builtins


class PlaitError(Exception):
    """The base of all errors. `kind` is the stable word that the control socket uses."""

    kind = "internal"

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.message = message

    def __str__(self) -> str:
        return self.message


class NotFoundError(PlaitError):
    """There is no such database, store, key, entry, device or ticket."""

    kind = "not_found"


class MissingKeyError(NotFoundError, KeyError):
    """A store lacks the key. It is a `KeyError` too, as a mapping's callers expect."""


class InvalidError(PlaitError):
    """A value, a name or a request breaks a rule."""

    kind = "invalid"


class AmbiguousError(PlaitError):
    """A name or an ID prefix fits more than one thing."""

    kind = "ambiguous"


class ForbiddenError(PlaitError):
    """This device, or this user, lacks the right."""

    kind = "forbidden"


class ConflictError(PlaitError):
    """The state is not what the request expects."""

    kind = "conflict"


class TooLargeError(PlaitError):
    """A request, an entry or an answer is past its limit."""

    kind = "too_large"


class TimeoutError(PlaitError, builtins.TimeoutError):
    """The time ran out."""

    kind = "timeout"


class UnreachableError(PlaitError):
    """Another device did not answer."""

    kind = "unreachable"


class StorageError(PlaitError):
    """The daemon's disk is full or damaged."""

    kind = "storage"


class NotRunningError(PlaitError):
    """No daemon listens on the socket."""

    kind = "not_running"


class ConnectionLostError(NotRunningError):
    """The daemon went away before it answered, so a write may or may not have been made."""


_BY_KIND = {error.kind: error for error in PlaitError.__subclasses__()}


def error_of_kind(kind: str, message: str) -> PlaitError:
    """A kind that a later daemon adds becomes a plain `PlaitError` that keeps the word."""
    error = _BY_KIND.get(kind, PlaitError)(message)
    error.kind = kind
    return error

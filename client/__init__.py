"""The Python library of plait. The names in `__all__` are public; all else is private.

Names load on first use, so that `plait get` starts without them.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from plait.client.device import Client, connect
    from plait.client.errors import (
        AmbiguousError,
        ConflictError,
        ConnectionLostError,
        ForbiddenError,
        InvalidError,
        MissingKeyError,
        NotFoundError,
        NotRunningError,
        PlaitError,
        StorageError,
        TimeoutError,
        TooLargeError,
        UnreachableError,
    )
else:

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name in __all__:
            for module in ("errors", "device"):
                if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                    globals()[name] = found
                    return found
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "AmbiguousError",
    "Client",
    "ConflictError",
    "ConnectionLostError",
    "ForbiddenError",
    "InvalidError",
    "MissingKeyError",
    "NotFoundError",
    "NotRunningError",
    "PlaitError",
    "StorageError",
    "TimeoutError",
    "TooLargeError",
    "UnreachableError",
    "connect",
]

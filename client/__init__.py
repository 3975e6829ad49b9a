"""The Python library of plait. The names in `__all__` are public; all else is private.

Names load on first use, so that `plait get` starts without them.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from plait.client.database import Database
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
    from plait.client.pages import Pages
    from plait.client.records import (
        Change,
        Conflict,
        Created,
        DatabaseInfo,
        Invitation,
        LogEntry,
        Member,
        Status,
        Value,
        Version,
    )
    from plait.client.scope import Snapshot
    from plait.client.stores import Counter, Doc, KeyValue, Set, Store, Table
    from plait.client.transaction import Transaction
    from plait.client.watch import Watch
else:
    _MODULES = (
        "errors",
        "records",
        "pages",
        "watch",
        "stores",
        "scope",
        "transaction",
        "database",
        "device",
    )

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name in __all__:
            for module in _MODULES:
                if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                    globals()[name] = found
                    return found
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "AmbiguousError",
    "Change",
    "Client",
    "Conflict",
    "ConflictError",
    "ConnectionLostError",
    "Counter",
    "Created",
    "Database",
    "DatabaseInfo",
    "Doc",
    "ForbiddenError",
    "InvalidError",
    "Invitation",
    "KeyValue",
    "LogEntry",
    "Member",
    "MissingKeyError",
    "NotFoundError",
    "NotRunningError",
    "Pages",
    "PlaitError",
    "Set",
    "Snapshot",
    "Status",
    "StorageError",
    "Store",
    "Table",
    "TimeoutError",
    "TooLargeError",
    "Transaction",
    "UnreachableError",
    "Value",
    "Version",
    "Watch",
    "connect",
]

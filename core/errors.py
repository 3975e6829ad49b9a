"""The errors of the database. Each `kind` is the word that the control socket reports."""

from typing import ClassVar, Literal

Rule = Literal["structure", "signature", "graph", "access"]


class PlaitError(Exception):
    kind: ClassVar[str]


class NotFoundError(PlaitError):
    kind = "not_found"


class InvalidError(PlaitError):
    kind = "invalid"


class AmbiguousError(PlaitError):
    kind = "ambiguous"


class ForbiddenError(PlaitError):
    kind = "forbidden"


class ConflictError(PlaitError):
    kind = "conflict"


class TooLargeError(PlaitError):
    kind = "too_large"


class TimedOutError(PlaitError):
    kind = "timeout"


class UnreachableError(PlaitError):
    kind = "unreachable"


class StorageError(PlaitError):
    kind = "storage"


class DamagedError(StorageError):
    def __init__(self, cause: object) -> None:
        super().__init__(f"the store is damaged ({cause}); stop plaitd and run `plaitd --repair`")


class NewerFormatError(StorageError):
    pass


class InvalidEntryError(InvalidError):
    """An entry failed one of the four steps of admission."""

    def __init__(self, rule: Rule, field: str, problem: str, store: str | None = None) -> None:
        place = f"`{field}`" if store is None else f"`{field}` of store {quote(store)}"
        super().__init__(f"the entry breaks the {rule} rule: {place} {problem}")
        self.rule = rule
        self.field = field
        self.store = store


class ForbiddenEntryError(InvalidEntryError, ForbiddenError):
    kind = "forbidden"


class OversizeEntryError(InvalidEntryError, TooLargeError):
    kind = "too_large"


class MissingParentError(InvalidEntryError):
    """The one refusal that may pass, once the parent has arrived."""

    def __init__(self, parent: bytes) -> None:
        super().__init__("graph", "next", f"links {parent.hex()}, which is not in this database")
        self.parent = parent


def quote(text: object) -> str:
    """Somebody else's text, short and escaped, for a message."""
    shown = repr(text[:81] if isinstance(text, str | bytes) else text)
    return shown if len(shown) <= 80 else f"{shown[:77]}..."

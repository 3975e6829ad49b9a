"""The checks of `plait doctor`. Private."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """Each `warning` and `failed` has a remedy."""

    check: str
    result: Literal["ok", "skipped", "warning", "failed"]
    detail: str
    remedy: str | None = None

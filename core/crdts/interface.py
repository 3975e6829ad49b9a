"""The interface of every store type."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

from msgspec import UNSET, Struct

State = TypeVar("State")


class Op(Struct, frozen=True):
    """One step of a transaction. `value` is `msgspec.UNSET` where the op has none."""

    op: str
    store: str
    key: str | None = None
    value: Any = UNSET
    type: str | None = None
    path: Sequence[str] | None = None


class Crdt(ABC, Generic[State]):
    """A store type. Its state is the fold of its deltas in entry order; a delta is a small state.

    All methods but `delta` must give the same result on every device, and none may change its
    arguments. `merge` need not be associative or commutative.
    """

    name: ClassVar[str]
    #: Raise it when `merge`, `view` or the encoding changes, and stores are folded afresh.
    version: ClassVar[int] = 1

    @abstractmethod
    def empty(self) -> State: ...

    @abstractmethod
    def merge(self, state: State, delta: State) -> State:
        """The state after a later delta. If this or `decode` raises, the delta changes nothing."""

    @abstractmethod
    def encode(self, value: State) -> bytes:
        """A state or a delta as bytes."""

    @abstractmethod
    def decode(self, data: bytes) -> State: ...

    @abstractmethod
    def delta(self, state: State, op: Op) -> State:
        """The delta that carries out `op`. Raise `ValueError` to refuse it."""

    @abstractmethod
    def view(self, state: State) -> Mapping[str, Any]:
        """The keys and JSON values that reads and watchers see."""

    def combine(self, state: State, first: State, second: State) -> State:
        """One delta that does to `state` what two ops of one commit do in turn."""
        return self.merge(first, second)

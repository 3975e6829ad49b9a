"""A check that plug-in authors run in their own tests."""

import copy
import random
from collections.abc import Sequence

from plait.core.crdts.interface import Crdt, Op, State
from plait.core.errors import InvalidError
from plait.core.values import check_key, check_value, same


def check_crdt(crdt: Crdt[State], ops: Sequence[Op], *, rounds: int = 50, seed: int = 0) -> None:
    """Fold random runs of `ops`; raise `AssertionError` where devices could come to differ."""
    if not ops:
        raise ValueError("give at least one op")
    chance = random.Random(seed)
    for _ in range(rounds):
        states = [crdt.empty()]
        for op in chance.choices(ops, k=12):
            # A delta made on an earlier state is what a concurrent writer sends.
            delta = crdt.delta(chance.choice(states), op)
            states.append(_check_merge(crdt, states[-1], delta, op))
            _check_combine(crdt, states[-2], op, chance.choice(ops))
        if crdt.encode(crdt.empty()) != crdt.encode(states[0]):
            raise AssertionError("empty is not deterministic")


def _require(holds: bool, problem: str, op: Op) -> None:
    if not holds:
        raise AssertionError(f"{problem}, at {op}")


def _check_merge(crdt: Crdt[State], state: State, delta: State, op: Op) -> State:
    before = crdt.encode(copy.deepcopy(state)), crdt.encode(copy.deepcopy(delta))
    merged = crdt.merge(state, delta)
    unchanged = before == (crdt.encode(state), crdt.encode(delta))
    _require(unchanged, "merge changes its arguments, or encode is not deterministic", op)
    data, view = crdt.encode(merged), dict(crdt.view(merged))
    try:
        for key, value in view.items():
            check_key(key)
            check_value(value)
    except InvalidError as error:
        raise AssertionError(f"view gives what reads cannot return: {error}, at {op}") from None
    _require(crdt.encode(crdt.merge(state, delta)) == data, "merge is not deterministic", op)
    _require(same(dict(crdt.view(merged)), view), "view is not deterministic", op)
    for again in crdt.decode(data), crdt.merge(*map(crdt.decode, before)):
        survives = crdt.encode(again) == data and same(dict(crdt.view(again)), view)
        _require(survives, "the round trip through encode and decode changes the result", op)
    return merged


def _check_combine(crdt: Crdt[State], state: State, first_op: Op, second_op: Op) -> None:
    first = crdt.delta(state, first_op)
    between = crdt.merge(copy.deepcopy(state), first)
    second = crdt.delta(between, second_op)
    in_turn = dict(crdt.view(crdt.merge(between, second)))
    at_once = dict(crdt.view(crdt.merge(copy.deepcopy(state), crdt.combine(state, first, second))))
    _require(same(in_turn, at_once), "combine differs from merging two deltas in turn", second_op)

"""What the simulated apps write: every built-in store type, and a plug-in."""

import json

from plait.core import Crdt, Op

JOURNAL = ("journal", "simulated-journal")
_KEYS = "ab"


class Journal(Crdt[list]):
    """Appends, so any delta that is lost, repeated or out of order shows."""

    name = JOURNAL[1]

    def empty(self):
        return []

    def merge(self, state, delta):
        return state + delta

    def encode(self, value):
        return json.dumps(value).encode()

    def decode(self, data):
        return list(json.loads(data))

    def delta(self, state, op):
        return [op.value]

    def view(self, state):
        return {"lines": state} if state else {}


def plain_state(model, store):
    if store != JOURNAL:
        return model.state(store)
    deltas = (model.entries[writer].writes[store][1] for writer in model.writers(store))
    lines = [line for delta in deltas for line in json.loads(delta)]
    return {"lines": lines} if lines else {}


def random_op(rng):
    key, number = rng.choice(_KEYS), rng.randrange(1000)
    op, type_name, value = rng.choice(
        [
            ("put", "kv", number),
            ("put", "doc", {rng.choice(_KEYS): number}),
            ("merge", "doc", {rng.choice(_KEYS): {rng.choice(_KEYS): number}}),
            ("insert", "table", {"n": number}),
            ("increment", "counter", number),
            ("add", "set", number % 3),
            ("remove", "set", number % 3),
            ("delete", rng.choice(["kv", "doc", "counter", "set"]), None),
            *[("append", JOURNAL[1], number)] * 3,
        ]
    )
    if op == "append":
        return Op(op, JOURNAL[0], value=value, type=type_name)
    # Two types race for one name.
    store = "either" if type_name in ("kv", "counter") and number < 200 else type_name
    if op == "delete":
        return Op(op, store, key, type=type_name)
    return Op(op, store, None if op == "insert" else key, value, type_name)

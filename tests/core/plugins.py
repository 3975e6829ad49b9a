"""Store types for tests."""

from plait.core import Crdt


class Chain(Crdt):
    """Neither associative nor commutative: any delta out of place changes the number."""

    name = "chain"

    def empty(self):
        return 0

    def merge(self, state, delta):
        if delta == 13:
            raise ArithmeticError("unlucky")
        return (state * 31 + delta) % 1_000_003

    def encode(self, value):
        return b"%d" % value

    def decode(self, data):
        return int(data)

    def delta(self, state, op):
        if op.op != "mix":
            raise ValueError("a chain takes only `mix`")
        return op.value

    def combine(self, state, first, second):
        return (state * 31 * 30 + first * 31 + second) % 1_000_003

    def view(self, state):
        return {"number": state, f"class {state % 3}": True} if state else {}


CHAIN = ("mixed", "chain")


def chain_state(model, tips=None):
    number = 0
    for entry_id in model.writers(CHAIN, tips):
        data = model.entries[entry_id].writes[CHAIN][1]
        if data.isdigit() and data != b"13":
            number = (number * 31 + int(data)) % 1_000_003
    return {"number": number, f"class {number % 3}": True} if number else {}

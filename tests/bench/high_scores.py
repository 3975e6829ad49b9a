"""The plug-in that the benchmark merges."""

import json

from plait.core import Crdt


class HighScores(Crdt):
    name = "high-scores"

    def empty(self):
        return {}

    def merge(self, state, delta):
        return state | {key: max(score, state.get(key, score)) for key, score in delta.items()}

    def encode(self, value):
        return json.dumps(value, sort_keys=True).encode()

    def decode(self, data):
        return json.loads(data)

    def delta(self, state, op):
        return {op.key: op.value}

    def view(self, state):
        return state

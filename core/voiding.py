"""Finds the stored entries whose verdict a new `_settings` entry flips.

Along a lane, grants only ever become ancestors and cuts only ever stop being descendants. So a
lane falls into a few stretches with one verdict each, which halving finds, and only the entries
of a stretch that flips are read.
"""

from collections.abc import Iterator, Sequence

from plait.core.access import Access
from plait.core.grants import WRITE
from plait.core.graph import Graph, Node

# The grants to a key that are an entry's ancestors, and those that are its descendants.
Position = tuple[int, int]


def flipped(graph: Graph, access: Access, seqs: Sequence[int]) -> Iterator[int]:
    """`seqs` has the seq of each `_settings` entry; the last of them is the new one."""
    known = access.everything
    was_known = known >> 1
    power, was_power = access.power(known), access.power(was_known)
    affected = {grant.device for grant in access.entries[-1].grants}
    for index, entry in enumerate(access.entries[:-1]):
        if power.get(index) != was_power.get(index):
            affected.update(grant.device for grant in entry.grants)
            if graph.node(seqs[index]).void == access.entry_counts(index):
                yield seqs[index]
    judged_above = set(seqs)
    for key in sorted(affected):
        grants = [(1 << index, graph.node(seqs[index])) for index, _ in access.grants_to[key]]
        for lane in graph.lanes_of.get(key, ()):
            for first, last, position in _stretches(graph, lane, grants):
                counts = access.rank(key, known, *position) <= WRITE
                if counts != (access.rank(key, was_known, *position) <= WRITE):
                    stretch = list(graph.in_lane(lane, first, last))
                    yield from (seq for seq in stretch if seq not in judged_above)


def _stretches(
    graph: Graph, lane: int, grants: Sequence[tuple[int, Node]]
) -> Iterator[tuple[int, int, Position]]:
    def position(seq: int) -> Position:
        node = graph.node(seq)
        return (
            sum(bit for bit, grant in grants if node.has(grant)),
            sum(bit for bit, grant in grants if grant.has(node)),
        )

    spans = [(graph.lanes[lane].first, graph.lanes[lane].head)]
    while spans:
        first, last = spans.pop()
        if (found := position(first)) == position(last):
            yield first, last, found
            continue
        middle = (first + last) // 2
        spans.append((next(graph.in_lane(lane, middle + 1, last)), last))
        spans.append((first, next(graph.in_lane(lane, first, middle, reverse=True))))

"""Draws the entry graph, newest first, in the manner of `git log --graph`.

Each lane is a line that runs down to the entry it waits for. An entry takes its lane, hands it to
its parents, and lanes that now wait for the same entry join.
"""

from collections.abc import Iterator, Sequence


class Graph:
    def __init__(self) -> None:
        self._lanes: list[str] = []

    def draw(self, entry: str, parents: Sequence[str]) -> tuple[str, list[str]]:
        """The drawing beside `entry`, and the rows between it and the next one."""
        lanes = self._lanes if entry in self._lanes else [*self._lanes, entry]
        own = lanes.index(entry)
        beside = " ".join("*" if lane == entry else "|" for lane in lanes)
        lines = [
            (column, target)
            for column, lane in enumerate(lanes)
            for target in (parents if column == own else [lane])
        ]
        self._lanes = list(dict.fromkeys(target for _, target in lines))
        columns = {lane: column for column, lane in enumerate(self._lanes)}
        moves = {(column, columns[target]) for column, target in lines}
        return beside.ljust(2 * len(self._lanes) - 1), list(_rows(moves))


def _rows(moves: set[tuple[int, int]]) -> Iterator[str]:
    """Move each line one column a row, from where it is to where it belongs."""
    while any(column != goal for column, goal in moves):
        cells = [" "] * (2 * max(column for column, _ in moves) + 2)
        moved = set()
        for column, goal in moves:
            step = (goal > column) - (goal < column)
            stroke = "|\\/"[step]
            place = 2 * column + step
            cells[place] = stroke if cells[place] in (" ", stroke) else "X"
            moved.add((column + step, goal))
        moves = moved
        yield "".join(cells).rstrip()

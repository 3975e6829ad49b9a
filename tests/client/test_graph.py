from hypothesis import given
from hypothesis import strategies as st

from plait.client.cli.graph import Graph


def drawn(history):
    graph, rows = Graph(), []
    for entry, parents in history:
        beside, below = graph.draw(entry, list(parents))
        rows += [f"{beside} {entry}", *below]
    return rows


def test_a_diamond():
    assert drawn([("M", "AB"), ("B", "R"), ("A", "R"), ("R", "")]) == [
        "*   M",
        "|\\",
        "| * B",
        "* | A",
        "|/",
        "* R",
    ]


def test_three_tips_and_a_lane_that_crosses_another():
    assert drawn([("A", "R"), ("B", "X"), ("C", "R"), ("X", "R"), ("R", "")]) == [
        "* A",
        "| * B",
        "| | * C",
        "| |/",
        "|/|",
        "| * X",
        "|/",
        "* R",
    ]


def test_a_merge_of_three():
    assert drawn([("M", "ABC"), ("C", "R")])[:4] == ["*     M", "|\\", "| |\\", "| | * C"]


@given(st.lists(st.sets(st.integers(0, 30), min_size=1, max_size=4), max_size=30))
def test_every_entry_has_one_mark_and_all_lanes_end_at_the_root(choices):
    history = [("0", [])]
    for number, chosen in enumerate(choices, 1):
        history.append((str(number), sorted({str(parent % number) for parent in chosen})))
    rows = drawn(history[::-1])
    assert [row.split()[-1] for row in rows if "*" in row] == [e for e, _ in history[::-1]]
    assert rows[-1] == "* 0"

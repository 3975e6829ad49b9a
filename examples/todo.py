"""A to-do list that every device of a database shares.

plait create todo
python examples/todo.py add Buy milk
python examples/todo.py list
python examples/todo.py done 1
python examples/todo.py follow     # redraws when any device changes the list
"""

import argparse
import sys

from plait.client import Database, PlaitError, connect


def add(todo: Database, title: str) -> None:
    with todo.transaction() as tx:
        tx.table("tasks").insert({"title": title, "done": False})
        tx.counter("stats").increment("added")


def finish(todo: Database, number: int) -> None:
    keys = list(todo.table("tasks"))
    if not 1 <= number <= len(keys):
        sys.exit(f"todo: there is no task {number}")
    key = keys[number - 1]
    seen = todo.table("tasks").read(key)
    # If the task changes between that read and this commit, the commit fails and nothing is lost.
    with todo.transaction(expect=[("tasks", key, seen.version)]) as tx:
        tx.table("tasks").put(key, {**seen.value, "done": True})


def show(todo: Database) -> None:
    # Generated keys sort by time, so key order is the order in which tasks were added.
    for number, (_, task) in enumerate(todo.table("tasks").scan(), 1):
        # Other devices write these titles, and a control code must not reach the terminal.
        title = "".join(letter if letter.isprintable() else "?" for letter in task["title"])
        print(f"{number}. [{'x' if task['done'] else ' '}] {title}")
    print(f"({todo.counter('stats').value('added')} added in all)", flush=True)


def follow(todo: Database) -> None:
    # Subscribing before the first drawing leaves no moment in which a change could be missed.
    with todo.watch("tasks") as changes:
        show(todo)
        for _ in changes:
            show(todo)


def main() -> None:
    parser = argparse.ArgumentParser(description="A shared to-do list.")
    parser.add_argument("--db", default="todo")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("add").add_argument("title", nargs="+")
    commands.add_parser("done").add_argument("number", type=int)
    commands.add_parser("list")
    commands.add_parser("follow")
    args = parser.parse_args()
    with connect() as plait:
        todo = plait.database(args.db)
        if args.command == "add":
            add(todo, " ".join(args.title))
        elif args.command == "done":
            finish(todo, args.number)
        (follow if args.command == "follow" else show)(todo)


if __name__ == "__main__":
    try:
        main()
    except PlaitError as error:
        sys.exit(f"todo: {error}")
    except KeyboardInterrupt:
        pass

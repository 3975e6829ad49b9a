"""Commands that steer sync and static peers."""

import click

from plait.client.cli import inputs
from plait.client.cli.common import Run, command, examples_text, hint, say, table
from plait.client.errors import UnreachableError


@click.group(epilog=examples_text(["plait sync wait notes", "plait sync pause"]))
def sync() -> None:
    """Wait for sync, pause it or resume it."""


@command(
    "wait",
    group=sync,
    examples=["plait sync wait notes && systemctl suspend", "plait sync wait --timeout 5m"],
)
@inputs.optional_db_argument
@click.option(
    "--timeout", type=inputs.duration, default="60s", help="For each database; default 60s."
)
def wait(run: Run, db: str | None, timeout: float) -> None:
    """Wait until a member is connected and all connected ones are in step.

    With no DB it waits for every database that has another member; --json then prints a line for
    each.
    """
    if db is None:
        shared = [each for each in run.call("status")["databases"] if each["members"]]
        waits = [(each["id"], each["name"]) for each in shared]
        if not waits:
            raise UnreachableError("no database has another member, so nothing is copied anywhere")
    else:
        waits = [(db, db)]
    for which, name in waits:
        if not run.printed_json(run.call("sync.wait", db=which, timeout=timeout)):
            say(f"{name} is in step.")


@command("pause", group=sync, examples=["plait sync pause", "plait sync pause notes"])
@inputs.optional_db_argument
def pause(run: Run, db: str | None) -> None:
    """Stop syncing one database, or all. Reads and writes go on."""
    if not run.printed_json(run.call("sync.pause", db=db)):
        hint("Paused.")


@command("resume", group=sync, examples=["plait sync resume", "plait sync resume notes"])
@inputs.optional_db_argument
def resume(run: Run, db: str | None) -> None:
    """Sync again."""
    if not run.printed_json(run.call("sync.resume", db=db)):
        hint("Resumed.")


@click.group(epilog=examples_text(["plait peer add hub.example.org:PORT", "plait peer list"]))
def peer() -> None:
    """Manage the addresses to dial where discovery cannot reach."""


@command("list", group=peer, examples=["plait peer list"])
def list_peers(run: Run) -> None:
    """List the static addresses."""
    result = run.call("peer.list")
    if not run.printed_json(result):
        rows = ([each["address"], each["source"]] for each in result["peers"])
        table(["address", "source"], rows, empty="No static peers.")


@command(
    "add",
    group=peer,
    examples=["plait peer add hub.example.org:PORT", "plait peer add '[::1]:PORT'"],
)
@click.argument("address", metavar="HOST:PORT")
def add(run: Run, address: str) -> None:
    """Dial an address, now and after restarts."""
    if not run.printed_json(run.call("peer.add", address=address)):
        hint(f"Added {address}.")


@command("remove", group=peer, examples=["plait peer remove hub.example.org:PORT"])
@click.argument("address", metavar="HOST:PORT")
def remove(run: Run, address: str) -> None:
    """Stop dialling a static address."""
    if not run.printed_json(run.call("peer.remove", address=address)):
        hint(f"Removed {address}.")


@command("check", group=peer, examples=["plait peer check phone"])
@click.argument("device")
def check(run: Run, device: str) -> None:
    """Try to reach a member now."""
    result = run.call("peer.check", device=device)
    if not run.printed_json(result) and result["reachable"]:
        say(f"{device} answers at {result['address']}, with plait {result['version']}.")
    if not result["reachable"]:
        raise UnreachableError(f"{device} cannot be reached: {result['error']}")

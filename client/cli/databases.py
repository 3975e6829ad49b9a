"""Commands for whole databases."""

import click

from plait.client.cli.common import Run, command, hint, progress, say, table
from plait.client.cli.inputs import confirm, db_argument, yes_option
from plait.client.cli.show import SHORT_ID, command_line, count, fields, print_field
from plait.client.errors import PlaitError

RECOVERY_LABEL = "recovery key"


@command("create", examples=["plait create notes", "plait create notes > notes-recovery.txt"])
@click.argument("db")
def create(run: Run, db: str) -> None:
    """Create a database, and show its recovery key once."""
    result = run.call("db.create", name=db)
    if run.printed_json(result):
        return
    fields(("id", result["id"]), (RECOVERY_LABEL, result["recovery_key"]))
    hint(
        "\nWrite the recovery key down and keep it away from this device. It is stored nowhere,\n"
        "and it is the only way to remove this device if that is lost or stolen.\n"
        f"To add a device: {command_line(run, 'invite', [db])}"
    )


@command("list", examples=["plait list"])
def list_(run: Run) -> None:
    """List the databases on this device."""
    result = run.call("db.list")
    if not run.printed_json(result):
        table(
            ["name", "id", "role", "entries"],
            [
                [each["name"], each["id"][:SHORT_ID], each["role"], each["entries"]]
                for each in result["databases"]
            ],
            empty="No databases yet. Run `plait create NAME`, or `plait join TICKET`.",
        )


@command("info", examples=["plait info notes"])
@db_argument
def info(run: Run, db: str) -> None:
    """Show a database's ID, role, tips and stores."""
    result = run.call("db.info", db=db)
    if not run.printed_json(result):
        fields(
            *((name, result[name] or "none") for name in ("name", "id", "role", "entries")),
            *(("tip", tip) for tip in result["tips"]),
            *(("store", f"{each['name']} ({each['type']})") for each in result["stores"]),
        )


@command("rename", examples=["plait rename notes journal"])
@db_argument
@click.argument("name")
def rename(run: Run, db: str, name: str) -> None:
    """Rename a database for all its members."""
    print_field(run, run.call("db.rename", db=db, name=name), "entry")


@command("leave", examples=["plait sync wait notes && plait leave notes"])
@db_argument
@yes_option
def leave(run: Run, db: str, yes: bool) -> None:
    """Delete this device's copy of a database.

    Other devices keep theirs. What only this device holds is lost.
    """
    found = run.call("db.info", db=db)
    state = next(each for each in run.call("status")["databases"] if each["id"] == found["id"])
    if not any(member["state"] == "in_step" for member in state["members"]):
        hint("No other device is in step now, so this copy may hold writes that no other has.")
    confirm(f"Delete this device's copy of {found['name']}?", yes)
    if not run.printed_json(run.call("db.leave", db=found["id"])):
        hint(f"Left {found['name']}.")


@command("verify", examples=["plait verify notes"])
@db_argument
def verify(run: Run, db: str) -> None:
    """Check every entry and refold every store."""
    database = run.client.database(db)
    with progress("Verifying") as update:
        problems = database.verify(on_progress=update)
    if not run.printed_json({"ok": not problems, "problems": problems}):
        for line in problems or ["ok"]:
            say(line)
    if problems:
        raise PlaitError(
            f"{database.name} has {count(len(problems), 'problem')}.\n"
            "Stop the daemon and run `plaitd --repair`."
        )

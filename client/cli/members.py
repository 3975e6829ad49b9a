"""Commands for members and their roles."""

import sys
from typing import IO

import click

from plait.client.cli import inputs
from plait.client.cli.common import Run, command, hint, table
from plait.client.cli.databases import RECOVERY_LABEL
from plait.client.cli.show import SHORT_ID, Json, command_line, labelled, print_field, when
from plait.client.errors import InvalidError, NotFoundError
from plait.client.text import safe

_recovery_options = inputs.stacked(
    click.option(
        "--recovery-key",
        "ask_key",
        is_flag=True,
        help="Sign with the recovery key, read from a prompt or from standard input.",
    ),
    click.option(
        "--recovery-key-file",
        "key_file",
        type=click.File("rb"),
        help="Sign with the recovery key in this file.",
    ),
)


def _recovery_key(ask_key: bool, key_file: IO[bytes] | None) -> str | None:
    """Never from an argument, which other users and the shell's history can see."""
    if not (ask_key or key_file):
        return None
    if key_file is None and sys.stdin.isatty():
        return str(click.prompt("Recovery key", hide_input=True, err=True))
    text = inputs.read_text(key_file, "the recovery key").removeprefix("\ufeff").strip()
    # The file may be all that `plait create` printed, with or without --json.
    if text.startswith("{"):
        text = str(inputs.parse_json(text, "the recovery key's file").get("recovery_key", ""))
    if not (key := text.rpartition(RECOVERY_LABEL)[2].strip()):
        raise InvalidError("the recovery key is empty")
    return key


@command("members", examples=["plait members notes"])
@inputs.db_argument
def members(run: Run, db: str) -> None:
    """List a database's members and their roles."""
    result = run.call("member.list", db=db)
    if not run.printed_json(result):
        rows = ([each["name"], each["role"], each["id"]] for each in result["members"])
        table(["name", "role", "id"], rows)


@command(
    "grant",
    examples=[
        "plait grant notes phone read",
        "plait grant notes DEVICE_ID write --name tablet    # an ID from `plait nearby`",
        "plait grant notes phone admin:1 --recovery-key",
    ],
)
@inputs.db_argument
@inputs.device_argument
@click.argument("role")
@click.option("--name", help="What to call the device in this database.")
@_recovery_options
def grant(
    run: Run,
    db: str,
    device: str,
    role: str,
    name: str | None,
    ask_key: bool,
    key_file: IO[bytes] | None,
) -> None:
    """Give a device a role: read, write, admin or admin:N.

    A lower N is stronger, and `admin` is one below you. A device that is no member yet is named by
    its full ID, and is offered the database.
    """
    if role == "revoked":
        raise click.UsageError("Use `plait revoke`, which first shows what a revocation affects.")
    key = _recovery_key(ask_key, key_file)
    result = run.call("member.set", db=db, device=device, role=role, name=name, recovery_key=key)
    print_field(run, result, "entry")


@command("grants", examples=["plait grants notes laptop"])
@inputs.db_argument
@inputs.device_argument
def grants(run: Run, db: str, device: str) -> None:
    """List the grants and revocations that a device has signed."""
    result = run.call("member.grants", db=db, device=device)
    if not run.printed_json(result):
        rows = map(_grant_row, result["grants"])
        table(["entry", "time", "device", "role"], rows, empty="It has signed none.")


def _grant_row(grant: Json) -> list[str]:
    device = labelled(grant["device"])
    return [grant["entry"], when(grant["time"]), device, grant["role"] + " (void)" * grant["void"]]


@command(
    "revoke",
    examples=[
        "plait revoke notes phone",
        "plait revoke notes phone --since ENTRY     # also undo its work from ENTRY on",
        "plait revoke notes laptop --recovery-key   # remove the founding device",
    ],
)
@inputs.db_argument
@inputs.device_argument
@click.option("--since", metavar="ENTRY", help="Void the device's entries from this one on.")
@_recovery_options
@inputs.yes_option
def revoke(
    run: Run,
    db: str,
    device: str,
    since: str | None,
    ask_key: bool,
    key_file: IO[bytes] | None,
    yes: bool,
) -> None:
    """Remove a device from a database.

    Its writes that this device has not yet received will be void. It keeps what it has read.
    """
    try:
        signed = run.call("member.grants", db=db, device=device)
    except NotFoundError:
        # A full ID can be revoked before its grant has arrived here; the daemon judges that.
        if len(device) != 64:
            raise
        signed = {"device": {"id": device, "name": device[:SHORT_ID]}, "grants": []}
    target = signed["device"]
    hint("\n".join(map(safe, _consequences(target["name"], signed["grants"], since))))
    inputs.confirm(f"Revoke {labelled(target)}?", yes)
    key = _recovery_key(ask_key, key_file)
    result = run.call(
        "member.set", db=db, device=target["id"], role="revoked", since=since, recovery_key=key
    )
    print_field(run, result, "entry")
    if not run.json:
        hint(f"Revoked. To see the void entries: {command_line(run, 'log', [db], ['--void'])}")


def _consequences(name: str, signed: list[Json], since: str | None) -> list[str]:
    lines = [f"Writes by {name} that this device has not yet received will be void."]
    if since:
        lines.append(f"So will all its entries from {since} on, grants and revocations included.")
    if not signed:
        return [*lines, "It has signed no grants or revocations."]
    stay = "Those before that entry stay" if since else "They stay, unless --since undoes them"
    lines.append(f"It has signed these grants and revocations. {stay}:")
    return lines + ["  " + "  ".join(_grant_row(grant)) for grant in signed]

"""Commands that bring a device into a database: by ticket, or by offer."""

import sys
import time

import click

from plait.client.cli import inputs
from plait.client.cli.common import Run, command, examples_text, hint, progress, say, table
from plait.client.cli.show import SHORT_ID, Json, command_line, labelled, span, when
from plait.client.errors import InvalidError

_no_wait_option = click.option(
    "--no-wait", is_flag=True, help="Return once admitted; the history follows."
)


@command(
    "invite", examples=["plait invite notes", "plait invite notes --role read --expires-in 2d --qr"]
)
@inputs.db_argument
@click.option("--role", default="write", show_default=True, help="read, write, admin or admin:N.")
@click.option("--expires-in", type=inputs.duration, default="1h", help="Such as 10m; default 1h.")
@click.option("--qr", is_flag=True, help="Also draw the ticket as a QR code.")
def invite(run: Run, db: str, role: str, expires_in: float, qr: bool) -> None:
    """Print a ticket that admits one device."""
    result = run.call("invite", db=db, role=role, expires_in=expires_in)
    if not run.printed_json(result):
        say(result["ticket"])
        hint(
            f"\nThis ticket admits one device, as {result['role']}, within {span(expires_in)}. "
            f"On that device, run:\n\n  plait join {result['ticket']}\n"
        )
    if qr:
        _draw_qr(result["ticket"])


def _draw_qr(ticket: str) -> None:
    import segno

    sys.stdout.flush()
    # Letter case means nothing in a ticket, and capitals make a smaller code.
    segno.make_qr(ticket.upper(), error="l").terminal(out=sys.stderr, compact=True)


@command("join", examples=["plait join TICKET", "ssh laptop plait invite notes | plait join"])
@click.argument("ticket", nargs=-1, metavar="[TICKET]")
@click.option("--timeout", type=inputs.duration, help="How long to look for the inviter.")
@_no_wait_option
def join(run: Run, ticket: tuple[str, ...], timeout: float | None, no_wait: bool) -> None:
    """Join a database with a ticket, and fetch its history.

    Spaces and line breaks in the ticket do no harm. With no TICKET it comes from standard input.
    """
    if ticket and ticket != ("-",):
        text = " ".join(ticket)
    elif sys.stdin.isatty():
        text = click.prompt("Ticket", err=True)
    else:
        text = inputs.read_text(None, "the ticket").removeprefix("\ufeff")
    if not text.strip():
        raise InvalidError("the ticket is empty. Get one with `plait invite DB` on a member.")
    with progress("Reaching the inviter"):
        result = run.call("join", ticket=text, timeout=timeout)
    _finish_joining(run, result, no_wait)


def _finish_joining(run: Run, joined: Json, no_wait: bool) -> None:
    if not no_wait:
        database = run.client.database(joined["id"])
        with progress("Fetching the history") as update:
            database.wait_for_history(on_progress=update)
        joined["name"] = database.info().name
    if not run.printed_json(joined):
        say(f"Joined {labelled(joined)}.")


@click.group(epilog=examples_text(["plait tickets list", "plait tickets cancel ID"]))
def tickets() -> None:
    """List and cancel open tickets."""


@command("list", group=tickets, examples=["plait tickets list", "plait tickets list notes"])
@inputs.optional_db_argument
def list_tickets(run: Run, db: str | None) -> None:
    """List the tickets that this device would still accept."""
    result = run.call("ticket.list", db=db)
    if not run.printed_json(result):
        rows = (
            [each["id"], each["db"]["name"], each["role"], _expiry(each["expires"])]
            for each in result["tickets"]
        )
        table(["id", "database", "role", "expires"], rows, empty="No open tickets.")


def _expiry(time_ms: int) -> str:
    return f"{when(time_ms)} (in {span(time_ms / 1000 - time.time())})"


@command("cancel", group=tickets, examples=["plait tickets cancel ID"])
@click.argument("id")
def cancel(run: Run, id: str) -> None:
    """Make a ticket useless. ID is from `plait tickets list`."""
    if not run.printed_json(run.call("ticket.cancel", id=id)):
        hint("Cancelled.")


@command("nearby", examples=["plait nearby", "plait grant notes DEVICE_ID write"])
def nearby(run: Run) -> None:
    """List the devices that announce themselves on this network.

    Any device can claim any name. Before you grant one a role, compare its ID with what
    `plait status` shows there.
    """
    result = run.call("nearby")
    if not run.printed_json(result):
        rows = (
            [each["id"], each["name"], " ".join(each["addresses"])] for each in result["devices"]
        )
        empty = "No devices nearby. `plait doctor` checks discovery."
        table(["id", "name", "addresses"], rows, empty)


@command("offers", examples=["plait offers"])
def offers(run: Run) -> None:
    """List the databases offered to this device."""
    result = run.call("offer.list")
    if not run.printed_json(result):
        rows = (
            [each["name"], each["id"][:SHORT_ID], each["role"], labelled(each["device"])]
            for each in result["offers"]
        )
        table(["name", "id", "role", "from"], rows, empty="No offers.")


def offer_line(run: Run, offer: Json) -> str:
    device = labelled(offer["device"])
    accepting = command_line(run, "accept", [offer["id"][:SHORT_ID]])
    return f"{device} offers {offer['name']}, as {offer['role']}. To join: {accepting}"


@command("accept", examples=["plait accept notes"])
@click.argument("db")
@_no_wait_option
def accept(run: Run, db: str, no_wait: bool) -> None:
    """Join an offered database, and fetch its history."""
    _finish_joining(run, run.call("offer.accept", db=db), no_wait)


@command("decline", examples=["plait decline notes"])
@click.argument("db")
def decline(run: Run, db: str) -> None:
    """Hide an offer until the daemon restarts."""
    if not run.printed_json(run.call("offer.decline", db=db)):
        hint("Declined.")

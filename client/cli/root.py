"""The `plait` group, which loads a command's module only to run it, and how a run ends."""

import io
import os
import signal
import sys
from importlib import import_module

import click

from plait.client.cli.common import common_options, examples_text, exit_code, report
from plait.client.errors import PlaitError
from plait.client.text import safe

# Heading in `--help` -> command -> its module and its name there.
_SECTIONS = {
    "Databases": {
        "create": "databases.create",
        "list": "databases.list_",
        "info": "databases.info",
        "rename": "databases.rename",
        "leave": "databases.leave",
        "verify": "databases.verify",
    },
    "Reading": {
        "get": "data.get",
        "scan": "data.scan",
        "watch": "data.watch",
    },
    "Writing": {
        "put": "writing.put",
        "delete": "writing.delete",
        "merge": "writing.merge",
        "insert": "writing.insert",
        "increment": "writing.increment",
        "add": "writing.add",
        "remove": "writing.remove",
        "op": "writing.op",
        "commit": "writing.commit",
        "new-key": "writing.new_key",
    },
    "History": {
        "log": "history.log",
        "history": "history.history",
        "conflicts": "history.conflicts",
        "keep": "history.keep",
        "redo": "history.redo",
        "entry": "entries.entry",
        "merge-base": "entries.merge_base",
    },
    "Devices": {
        "invite": "pairing.invite",
        "join": "pairing.join",
        "tickets": "pairing.tickets",
        "nearby": "pairing.nearby",
        "offers": "pairing.offers",
        "accept": "pairing.accept",
        "decline": "pairing.decline",
        "members": "members.members",
        "grant": "members.grant",
        "grants": "members.grants",
        "revoke": "members.revoke",
        "sync": "syncing.sync",
        "peer": "syncing.peer",
    },
    "Files": {
        "import": "transfer.import_",
        "export": "transfer.export",
        "backup": "backups.backup",
        "restore": "backups.restore",
    },
    "This device": {
        "status": "status.status",
        "doctor": "doctor.doctor",
        "ui": "ui.ui",
        "demo": "demo.demo",
        "service": "service.service",
        "metrics": "metrics.metrics",
        "rpc": "tools.rpc",
        "completion": "tools.completion",
    },
}
_COMMANDS = {name: place for section in _SECTIONS.values() for name, place in section.items()}


class _Root(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, name = _COMMANDS[cmd_name].split(".")
        found: click.Command = getattr(import_module(f"plait.client.cli.{module}"), name)
        return found

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not ctx.resilient_parsing:
            from difflib import get_close_matches

            guesses = get_close_matches(args[0], _COMMANDS, n=1)
            guess = f" Did you mean {guesses[0]!r}?" if guesses else ""
            ctx.fail(f"No such command {args[0]!r}.{guess}")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS))
        for heading, names in _SECTIONS.items():
            commands = filter(None, (self.get_command(ctx, name) for name in names))
            with formatter.section(heading):
                formatter.write_dl(
                    [(f"{each.name:{width}}", each.get_short_help_str(64)) for each in commands]
                )


@click.group(
    "plait",
    cls=_Root,
    params=common_options(),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples_text(
        [
            "plait create notes",
            "plait put notes prefs theme dark",
            "plait invite notes      # then, on the other device: plait join TICKET",
        ]
    ),
)
@click.version_option(package_name="plait", message="plait %(version)s")
def root(home: str | None, as_json: bool) -> None:
    """Keep databases in step between your devices, with no server.

    Exit codes: 0 done, 1 failed, 2 usage, 3 not found, 4 daemon not running.
    """


def run(args: list[str]) -> int:
    """Run a command line to its exit code. Only Ctrl-C and bugs leave as exceptions."""
    _prepare_streams()
    try:
        try:
            return _invoke(args)
        finally:
            sys.stdout.flush()
    except click.ClickException as error:
        shown = io.StringIO()
        error.show(shown)
        sys.stderr.write(safe(shown.getvalue(), keep="\n"))
        return error.exit_code
    except PlaitError as error:
        report(error.message)
        return exit_code(error)
    except click.Abort:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        _drop_output()
        return 128 + signal.SIGPIPE
    except OSError as error:
        _drop_output()
        report(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 1


def _prepare_streams() -> None:
    # Python leaves None in place of a stream that the caller has closed.
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_RDWR), mode))
    # Stored text is Unicode, and must come out whole whatever the locale says.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")


def _invoke(args: list[str]) -> int:
    # click's own `main` prints on Ctrl-C and turns a closed pipe into a failure.
    if instruction := os.environ.get("_PLAIT_COMPLETE"):
        from click.shell_completion import shell_complete

        return shell_complete(root, {}, "plait", "_PLAIT_COMPLETE", instruction)
    try:
        with root.make_context("plait", args) as context:
            root.invoke(context)
    except click.exceptions.Exit as end:
        return end.exit_code
    return 0


def _drop_output() -> None:
    """Python flushes standard output as it exits, which would fail again, noisily."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

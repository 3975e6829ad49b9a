"""The `plait` group, which loads a command's module only to run it, and how a run ends."""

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
    "Files": {
        "import": "transfer.import_",
        "export": "transfer.export",
        "backup": "transfer.backup",
        "restore": "transfer.restore",
    },
    "This device": {
        "doctor": "doctor.doctor",
        "ui": "ui.ui",
        "service": "service.service",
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
    """Run a command line to its exit code. Only a bug leaves here as an exception."""
    try:
        try:
            return _invoke(args)
        finally:
            sys.stdout.flush()
    except click.ClickException as error:
        error.message = safe(error.message, keep="\n\b")
        error.show()
        return error.exit_code
    except PlaitError as error:
        report(error.message)
        return exit_code(error)
    except (KeyboardInterrupt, click.Abort):
        return 128 + signal.SIGINT
    except BrokenPipeError:
        _drop_output()
        return 128 + signal.SIGPIPE
    except OSError as error:
        _drop_output()
        report(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 1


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

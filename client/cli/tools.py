"""Commands for programs and shells."""

import json

import click
from click.shell_completion import get_completion_class

from plait.client.cli.common import Run, command, examples_text


@click.group(epilog=examples_text(["plait rpc discover > plait.openrpc.json"]))
def rpc() -> None:
    """Describe the control socket."""


@command("discover", group=rpc, examples=["plait rpc discover > plait.openrpc.json"])
def discover(run: Run) -> None:
    """Print the socket's OpenRPC document."""
    document = run.call("rpc.discover")
    if not run.printed_json(document):
        print(json.dumps(document, indent=2))


@command(
    "completion",
    examples=[
        'eval "$(plait completion bash)"    # in ~/.bashrc',
        'eval "$(plait completion zsh)"     # in ~/.zshrc',
        "plait completion fish > ~/.config/fish/completions/plait.fish",
    ],
)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(run: Run, shell: str) -> None:
    """Print the script that completes commands and names in a shell."""
    completer = get_completion_class(shell)
    assert completer is not None
    root = click.get_current_context().find_root().command
    script = completer(root, {}, "plait", "_PLAIT_COMPLETE").source()
    if not run.printed_json({"script": script}):
        print(script)

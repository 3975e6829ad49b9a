"""`plait ui`."""

import os
import signal
import sys
from contextlib import ExitStack, suppress

import click

from plait.client.cli.common import Run, command, hint, say
from plait.client.errors import InvalidError


@command("ui", examples=["plait ui", "plait ui --port 8400 --no-open"])
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="Default: any free one."
)
@click.option("--no-open", is_flag=True, help="Print the link without opening a browser.")
def ui(run: Run, port: int, no_open: bool) -> None:
    """Show devices, data and conflicts in a browser.

    The page is served by this command, on 127.0.0.1 only, until you press Ctrl-C.
    """
    from plait.client.ui.server import Server

    client = run.client
    try:
        server = Server(client, port)
    except OSError as error:
        raise InvalidError(
            f"cannot listen on 127.0.0.1:{port} ({error.strerror}). Choose another --port."
        ) from None
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with server, ExitStack() as cleanup, suppress(KeyboardInterrupt):
        if not run.printed_json({"url": server.url}):
            say(server.url)
        hint("Keep this link to yourself: it opens all your databases. Ctrl-C stops the page.")
        if not no_open and _has_screen():
            _open_browser(server.url, cleanup)
        server.serve_forever()


def _has_screen() -> bool:
    desktop = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return sys.stdout.isatty() and bool(desktop)


def _open_browser(url: str, cleanup: ExitStack) -> None:
    import tempfile
    import threading
    import webbrowser

    # Every user can read a process's arguments, so the token goes through a private file.
    page = cleanup.enter_context(tempfile.NamedTemporaryFile("w", suffix=".html"))  # noqa: SIM115
    page.write(f'<!doctype html><meta http-equiv="refresh" content="0; url={url}">')
    page.flush()
    # Some browsers keep their caller waiting until they quit.
    threading.Thread(target=webbrowser.open, args=[f"file://{page.name}"], daemon=True).start()

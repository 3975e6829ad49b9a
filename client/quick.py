"""A plain `plait get` with few imports, since scripts and prompts run it all the time.

It handles success alone. A read can be repeated, so anything else goes to the full command, which
has the options and the error messages.
"""

import _socket
import json
import os
import sys

from plait.client.text import json_text, printed_value
from plait.config.paths import find_socket, socket_address


def quick_get(args: list[str]) -> int | None:
    """The exit code, or None if nothing was printed and the full command must run."""
    names, home, as_json = [], None, False
    words = iter(args)
    for word in words:
        if word == "--home":
            home = next(words, "")
        elif word.startswith("--home="):
            home = word.removeprefix("--home=")
        elif word == "--json":
            as_json = True
        elif word.startswith("-"):
            return None
        else:
            names.append(word)
    if len(names) != 3 or home == "" or not all(name.isprintable() for name in names):
        return None
    try:
        result = json.loads(_ask(find_socket(home), *names))["result"]
        text = json_text(result) + "\n" if as_json else printed_value(result["value"], os.isatty(1))
        output = memoryview(text.encode())
    except (OSError, ValueError, KeyError):
        return None
    try:
        while output:
            output = output[os.write(1, output) :]
    except BrokenPipeError:
        return 141
    except OSError as error:
        print(f"plait: cannot write the output: {error.strerror}", file=sys.stderr)
        return 1
    return 0


def _ask(path: str, db: str, store: str, key: str) -> bytes:
    params = {"db": db, "store": store, "key": key}
    request = json.dumps({"jsonrpc": "2.0", "id": 1, "method": "get", "params": params})
    # `socket` itself would load `selectors` and build four enums.
    link = _socket.socket(_socket.AF_UNIX)
    try:
        with socket_address(path) as address:
            link.connect(address)
        link.sendall(request.encode() + b"\n")
        parts = [link.recv(65536)]
        while parts[-1] and not parts[-1].endswith(b"\n"):
            parts.append(link.recv(65536))
        return b"".join(parts)
    finally:
        link.close()

"""The entry point of `plait`."""

import sys

# What a shell reports for a process that SIGINT ended.
_INTERRUPTED = 130


def main() -> int:
    args = sys.argv[1:]
    try:
        if args[:1] == ["get"]:
            from plait.client.quick import quick_get

            if (code := quick_get(args[1:])) is not None:
                return code
        from plait.client.cli.root import run

        return run(args)
    except KeyboardInterrupt:
        return _INTERRUPTED


if __name__ == "__main__":
    sys.exit(main())

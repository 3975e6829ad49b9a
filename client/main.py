"""The entry point of `plait`."""

import sys


def main() -> int:
    from plait.client.cli.root import run

    return run(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())

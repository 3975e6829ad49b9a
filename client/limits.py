"""What the client must know of the core, which it may not import. A test holds the two equal."""

MAX_ENTRY_BYTES = 4 * 1024 * 1024
MAX_KEY_BYTES = 4096
MAX_DEPTH = 100
# Python reads and writes no longer integer as decimal text.
MAX_DIGITS = 4300
SIGNATURE_DOMAIN = b"plait entry v1\0"

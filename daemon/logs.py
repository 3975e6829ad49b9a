"""Logging to standard error, for a terminal, a file or the journal."""

import contextlib
import logging
import os
import sys
import time

_STDERR_FD = 2
# A peer chooses parts of some messages, and must not fill a disk with one of them.
_MAX_MESSAGE_LENGTH = 4000
# The syslog priorities that journald reads from a line's prefix, most severe first.
_PRIORITIES = ((logging.CRITICAL, 2), (logging.ERROR, 3), (logging.WARNING, 4), (logging.INFO, 6))
_DEBUG_PRIORITY = 7
# These log a traceback for each malformed packet or unusable interface, which is no fault here.
_NOISY_LIBRARIES = ("zeroconf", "asyncio")


def configure(level: str) -> None:
    """Log at `level` and above. A later call replaces the earlier one."""
    root = logging.getLogger()
    for handler in root.handlers[:]:
        if isinstance(handler, _Handler):
            root.removeHandler(handler)
    root.addHandler(_Handler(journal=_writes_to_journal()))
    root.setLevel(level.upper())
    for library in _NOISY_LIBRARIES:
        debugging = root.level == logging.DEBUG
        logging.getLogger(library).setLevel(logging.INFO if debugging else logging.CRITICAL)
    logging.captureWarnings(True)


def as_text(text: str) -> str:
    """One line in which control codes, line breaks and direction marks show as escapes."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _writes_to_journal() -> bool:
    # Children inherit the variable even when their output is redirected, so it names the stream.
    try:
        stream = os.fstat(_STDERR_FD)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class _Handler(logging.Handler):
    def __init__(self, journal: bool) -> None:
        super().__init__()
        self._journal = journal
        # In a process started with standard error closed, descriptor 2 goes to the next file that
        # is opened, which may be part of the store.
        self._has_stderr = sys.__stderr__ is not None

    def emit(self, record: logging.LogRecord) -> None:
        if not self._has_stderr:
            return
        prefix = self._prefix(record)
        data = "".join(f"{prefix}{as_text(line)}\n" for line in _lines(record)).encode()
        # With no buffer, a line that a full disk refuses is gone, and cannot fail again at exit.
        with contextlib.suppress(OSError):
            while data:
                data = data[os.write(_STDERR_FD, data) :]

    def _prefix(self, record: logging.LogRecord) -> str:
        if self._journal:
            priorities = (priority for level, priority in _PRIORITIES if record.levelno >= level)
            return f"<{next(priorities, _DEBUG_PRIORITY)}>"
        when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record.created))
        return f"{when} {record.levelname.lower():<7} "


def _lines(record: logging.LogRecord) -> list[str]:
    try:
        message = record.getMessage()
    except (TypeError, ValueError):
        message = f"{record.msg!r} % {record.args!r}"
    if len(message) > _MAX_MESSAGE_LENGTH:
        message = f"{message[:_MAX_MESSAGE_LENGTH]}... ({len(message):,} characters)"
    if not record.exc_info or record.name.startswith(_NOISY_LIBRARIES):
        return [message]
    # The bar keeps a line break inside an exception's text from passing for a new message.
    trace = logging.Formatter().formatException(record.exc_info)
    return [message, *(f"| {line[:_MAX_MESSAGE_LENGTH]}" for line in trace.split("\n"))]

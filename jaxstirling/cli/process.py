"""Shorten the start and the end of a process that runs a single command."""

import contextlib
import gc
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator

from ..runtime.threads import INTERRUPTED, exit_now

# Seconds that a command has, after Ctrl-C, to store its finished chunks and say how to resume.
_GRACE = 1.2


@contextlib.contextmanager
def short_lived() -> Iterator[None]:
    """Tune the garbage collector for good. Only the owner of the process may do that.

    Imported modules stay to the end, so the collector need not look through them, not even at
    exit. That saves about a fifth of the time of a small sweep whose program is cached.
    """
    gc.freeze()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.freeze()


@contextlib.contextmanager
def ended_by_ctrl_c() -> Iterator[None]:
    """End the process soon after Ctrl-C, with status 130, whatever it is doing."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # a shell has started this in the background
        return
    pressed = threading.Event()

    def interrupt_once(*_: object) -> None:
        # A second Ctrl-C would break off the tidying up.
        if not pressed.is_set():
            pressed.set()
            raise KeyboardInterrupt

    # Python runs a handler only once the main thread is back from compiled code, but it writes the
    # signal's number to this socket at once.
    listener, sender = socket.socketpair()
    sender.setblocking(False)

    def watch() -> None:
        while signal.SIGINT not in listener.recv(1):
            pass
        time.sleep(_GRACE)
        print("\nInterrupted", file=sys.stderr)
        exit_now(INTERRUPTED)

    signal.signal(signal.SIGINT, interrupt_once)
    signal.set_wakeup_fd(sender.detach())
    threading.Thread(target=watch, name="jaxstirling Ctrl-C", daemon=True).start()
    try:
        yield
    finally:
        if pressed.is_set():
            exit_now(INTERRUPTED)

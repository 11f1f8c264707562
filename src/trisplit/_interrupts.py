"""Holding Ctrl-C back while a library loads, as one that is left half loaded stays broken."""

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """An interrupt arrives when the block ends. Only the main thread is ever interrupted."""
    usual, held = signal.getsignal(signal.SIGINT), list[object]()
    if usual is not signal.default_int_handler or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: held.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if held:
            raise KeyboardInterrupt

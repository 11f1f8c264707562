"""The ``trisplit`` command. Its flags and JSON are public; its Python names are not."""

import gc
import os
import signal
import sys
import threading


def main() -> None:
    # An interrupt inside an import can come out as any error, and there is nothing to save yet.
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    # Imports make many objects and no garbage. Searching them for some, then and at exit, is a third of a short run.
    gc.disable()
    from trisplit.cli.commands import app_for

    app = app_for(sys.argv[1:2])
    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGINT, usual)
    try:
        app(prog_name="trisplit")
    except SystemExit as ending:
        if any(not each.daemon for each in threading.enumerate()[1:]):  # Nobody needs a factorisation left behind.
            sys.stderr.flush()
            os._exit(int(ending.code or 0))
        raise

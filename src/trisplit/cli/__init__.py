"""The ``trisplit`` command. Its flags and JSON are public; its Python names are not."""

import os
import signal


def main() -> None:
    # An interrupt inside an import can come out as any error, and there is nothing to save yet.
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    from trisplit.cli.commands import app

    signal.signal(signal.SIGINT, usual)
    app(prog_name="trisplit")

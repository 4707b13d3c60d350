"""Ctrl-C that acts at once, even during an import or inside compiled code."""

import os
import signal
import socket
import sys
import threading

from jaxspec.io.writing import discard_drafts

EXIT_CODE = 130


def exit_on_interrupt() -> None:
    """Make Ctrl-C exit at once. Python's own handler would wait for a compiled call to end."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return  # as in a background job, which ignores it
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        with reader, writer:
            while reader.recv(1)[0] != signal.SIGINT:
                pass
            discard_drafts()
            if sys.stderr and sys.stderr.isatty():
                os.write(sys.stderr.fileno(), b"\n")
            os._exit(EXIT_CODE)

    threading.Thread(target=watch, daemon=True).start()
    signal.set_wakeup_fd(writer.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)

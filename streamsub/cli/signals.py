"""Ending at once on SIGINT and SIGTERM."""

import logging
import os
import signal
import socket
import threading

from streamsub import cleanup

_WORDS = {signal.SIGINT: "Interrupted.", signal.SIGTERM: "Terminated."}


def end_promptly_on_signals() -> None:
    """A Python handler would wait for the main thread to leave BLAS or the compiler, so a thread watches."""
    listening, signalled = socket.socketpair()
    signalled.setblocking(False)
    signal.set_wakeup_fd(signalled.detach(), warn_on_full_buffer=False)
    for number in _WORDS:
        signal.signal(number, lambda *_: None)
    threading.Thread(target=_watch, args=(listening,), name="streamsub-signals", daemon=True).start()


def _watch(listening: socket.socket) -> None:
    while (number := listening.recv(1)[0]) not in _WORDS:
        pass
    code = 128 + number
    try:
        cleanup.abandon()
        logging.getLogger("streamsub").error(_WORDS[signal.Signals(number)], extra={"exit_code": code})
    finally:
        os._exit(code)

"""The command line: arguments, logging, signals and exit codes. Heavy imports wait until a command runs."""

import atexit
import gc

from streamsub.cli.signals import end_promptly_on_signals
from streamsub.cli.streams import prepare_streams, restart_for_utf8


def main() -> None:
    restart_for_utf8()
    prepare_streams()
    end_promptly_on_signals()
    # The libraries make many lasting objects, and collecting among them slows a small fit and its exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    from streamsub.cli.app import run

    run()

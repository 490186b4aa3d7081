"""The command line: arguments, logging, signals and exit codes. Heavy imports wait until a command runs."""

from streamsub.cli.signals import end_promptly_on_signals


def main() -> None:
    end_promptly_on_signals()
    from streamsub.cli.app import app

    app(prog_name="streamsub")

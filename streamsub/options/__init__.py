"""Every option, defined once for Python, flags and config files. Quick to import."""

from streamsub.options.definitions import Options, option_fields, parse_options

__all__ = ["Options", "option_fields", "parse_options"]

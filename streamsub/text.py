"""Users' text, made safe to show."""


def printable(text: object) -> str:
    """The text with control characters written out, so that it cannot steer a terminal or forge a line."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in str(text))

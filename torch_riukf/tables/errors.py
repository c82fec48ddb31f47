"""The one error of this package, and the limits past which it is raised."""

MAX_BYTES = 16 * 2**30
MAX_UNPACKED = 2 * 2**30  # bytes that a zip or a spreadsheet may unpack to
MAX_FILES = 1000  # tables in a folder or a zip
MAX_SAMPLES = 100_000_000
TOO_LONG = f"more than the limit of {MAX_SAMPLES:,} samples; split it into shorter logs"


class FileError(ValueError):
    """A file cannot be read or written. The message is one line, fit to show to a user."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.splitlines()))


def quote(text: object) -> str:
    """A piece of a file, short and printable enough for a message."""
    text = str(text).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

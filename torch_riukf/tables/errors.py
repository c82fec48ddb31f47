"""`FileError`, the size limits past which it is raised, and helpers that word its messages."""

MAX_BYTES = 16 * 2**30
MAX_UNPACKED = 2 * 2**30  # bytes that a compressed file may unpack to
MAX_FILES = 1000  # tables in a folder or a zip
MAX_ROWS = 100_000_000
MAX_COLUMNS = 16_384  # of a text table, as in a spreadsheet
MAX_CELLS = 100_000_000  # in the rectangle around the cells of a sheet, as in calamine


class FileError(ValueError):
    """A file cannot be read or written. The message is one line, fit to show to a user."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.splitlines()))


def check_row_limit(rows: float) -> None:
    if rows > MAX_ROWS:
        raise FileError(
            f"holds more than the limit of {MAX_ROWS:,} samples; split it into shorter logs"
        )


def check_unpacked_size(size: int) -> None:
    """Refuse compressed data that take `size` bytes when they are unpacked."""
    if size > MAX_UNPACKED:
        raise FileError(
            f"unpacks to {size / 2**30:.2f} GiB or more, past the limit of "
            f"{MAX_UNPACKED / 2**30:g} GiB; unpack it yourself, or save it without compression"
        )


def quote(text: object) -> str:
    """Quote a piece of a file for a message, shortened to 60 characters."""
    text = str(text).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def format_count(number: int, noun: str) -> str:
    """Write a number with its noun, as in "1 line" or "1,200 lines"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

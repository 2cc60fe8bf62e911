"""Reads a file's bytes or text, up to a limit."""

from pathlib import Path

from bs4.dammit import UnicodeDammit

from sweepax.errors import InputError

MAX_BYTES, MAX_TABLE_BYTES = 64 * 2**20, 2**30


def read_bytes(path: Path, most: int = MAX_TABLE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            size = path.stat().st_size  # which a pipe doesn't have
            content = b"" if size > most else file.read(min(most, max(size, MAX_BYTES)) + 1)
    except OSError as error:
        raise InputError(f"can't be read: {error.strerror}") from None
    if max(size, len(content)) > most:
        raise InputError(f"the file is over the limit of {most // 2**20} MiB")
    return content


def read_text(path: Path, most: int = MAX_BYTES) -> str:
    """The file is in the encoding that its byte-order mark names, or UTF-8, or Windows-1252."""
    decoded = UnicodeDammit(read_bytes(path, most) or b"\n", user_encodings=["utf-8", "cp1252"])
    if "\0" in (text := decoded.unicode_markup or ""):
        raise InputError("it isn't text: save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")

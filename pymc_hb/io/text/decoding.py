"""Bytes to text."""

import codecs
import re
import unicodedata
from pathlib import Path

from pymc_hb.errors import InputError, warn_input

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LARGEST_FILE = 500_000_000


def read_text(path: Path, *, warn_of_code_page: bool = True) -> str:
    """The text of a file, with plain newlines and without invisible marks."""
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path.name} is too large for a text table or header.")
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path.name} is an archive or a document, and not a text file.")
    is_guess = False
    try:
        text = data.decode(_unicode_encoding(data))
    except UnicodeDecodeError:
        text, is_guess = data.decode("cp1252", "replace"), True
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path.name} is not a text file, nor in another supported format.")
    if is_guess and warn_of_code_page:
        example = re.search(r"\w*[^\x00-\x7f]\w*", text)
        warn_input(
            f"{path.name} is not UTF-8 and is read as Windows-1252. If {example and example[0]!r} "
            "is misspelt, save the file as UTF-8."
        )
    return normalised(text)


def normalised(text: str) -> str:
    text = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", text))
    return re.sub(r"\r+\n|\r", "\n", text)


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and Latin letter.
    start = data[:200]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8"

"""Reading text files in any common encoding, and the error for input that a user can correct."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path


class InputError(ValueError):
    """Something is wrong with a file or an option, and the message says what to do."""


def read_lines(path: Path) -> list[str]:
    """Return a file's lines, with typographic minus signs, spaces and digits made plain ASCII.

    The file may be compressed by gzip.
    """
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}); copy it again") from None
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # Numbers read the same in every code page.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; export it as CSV")
    plain = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0x1A: None, 0xFEFF: None}
    plain |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF0B, 0xFF1A)}  # Full-width numbers.
    return re.split(r"\r\r\n|\r\n|\r|\n", text.translate(plain))


def folded(text: str) -> str:
    """Normalise text for comparisons: lower case, plain digits, and spaces for underscores."""
    plain = unicodedata.normalize("NFKC", text).casefold()
    return plain.translate({0x2212: "-", 0x3BC: "u", ord("_"): " "}).strip()

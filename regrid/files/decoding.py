"""Find the encoding of a text file, and decode it."""

import codecs
from contextlib import suppress

from regrid.errors import InputError

#: The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(raw: bytes) -> str | None:
    """Detect UTF-8, UTF-16 or UTF-32. Gives None for other bytes, which are in a code page."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:4096:2], raw[1:4096:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0) > len(even) / 20:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0) > len(odd) / 20:
        return "utf-16-be"
    with suppress(UnicodeDecodeError):
        raw.decode("utf-8")
        return "utf-8"
    return None


def leading_text(head: bytes) -> str:
    """Decode a file's first bytes, which may end within a character. Binary data give ''."""
    text = head.decode(marked_encoding(head) or "cp1252", "replace").lstrip("\ufeff")
    return "" if "\0" in text.rstrip("\0") else text.replace("\r", "\n")


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Decode a whole file, with ``\\n`` line ends. The default code page is Windows-1252."""
    chosen = encoding or marked_encoding(raw)
    try:
        text = raw.decode(chosen) if chosen else raw.decode("cp1252", "replace")
    except UnicodeError as error:
        raise InputError(
            f"{name} is not valid {chosen} text: {error}. Save it again as UTF-8."
        ) from None
    except (LookupError, TypeError, ValueError):
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as 'cp1251'.") from None
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file: it holds NUL bytes. Save it as UTF-8 text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

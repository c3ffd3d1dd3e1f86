"""Text files, in whatever encoding an editor or a spreadsheet saved them."""

import codecs
import warnings
from pathlib import Path

from ccgym.errors import InputError
from ccgym.model.sizes import MAX_TEXT_BYTES, check_size

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def check_file(path: Path, most_bytes: int) -> None:
    """Refuse what is not an ordinary file of a bearable size."""
    try:
        if not path.is_file():
            found = "a folder or a device" if path.exists() else "no such file"
            raise InputError(f"{path}: expected a file, but found {found}")
        check_size(str(path), "bytes", path.stat().st_size, most_bytes)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def read_text(path: Path, *, warn_of_guess: bool = False) -> str:
    """The file's text with plain line ends. Bytes that are not Unicode are read as Windows-1252."""
    check_file(path, MAX_TEXT_BYTES)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            message = f"{path}: expected {encoding} text, but found a bad byte at position {error.start}"
            raise InputError(message) from None
        text = data.decode("cp1252", errors="replace")
        if warn_of_guess:
            advice = "save it as UTF-8 if a name looks wrong"
            warnings.warn(f"{path} is not UTF-8 and was read as Windows-1252; {advice}", stacklevel=2)
    # Old Windows tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: expected text, but found binary data")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None

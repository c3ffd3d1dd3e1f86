"""Values and words, written so that the command line reads them back as they were."""

import json
import re
import shlex
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from ccgym.specs import parse_value

# As the whole value of a --set or of a point of --vary, this removes the key. TOML has no word for it.
NULL = "null"


def toml_text(value: Any) -> str:
    """A value as the command line would give it. Unless it `is_writable`, the text is only for reading."""
    value = _plain(value)
    is_bare_word = isinstance(value, str) and value.isidentifier() and value != NULL and parse_value(value) == value
    return value if is_bare_word else _toml(value)


def is_writable(value: Any) -> bool:
    """Whether TOML has the value. It has no None, and no Python objects."""
    value = _plain(value)
    if isinstance(value, Mapping):
        return all(isinstance(key, str) and is_writable(key) and is_writable(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(is_writable, value))
    if isinstance(value, str):
        return not re.search("[\ud800-\udfff]", value)
    return isinstance(value, int | float)


def shell_line(words: Iterable[str]) -> str:
    """For this system's shell: a POSIX one, or cmd.exe."""
    return " ".join(map(_for_windows if sys.platform == "win32" else shlex.quote, words))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _toml(value: Any) -> str:
    value = _plain(value)
    if value is None:
        return NULL
    if isinstance(value, bool | int):
        return json.dumps(value)
    if isinstance(value, float):
        return repr(float(value))
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{_quoted(str(key))}={_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_toml, value)) + "]"
    return _quoted(value if isinstance(value, str) else repr(value))


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's too. What JSON leaves and a screen would not show is escaped as well."""
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in json.dumps(text, ensure_ascii=False))


def _for_windows(word: str) -> str:
    """By the C runtime's rules. A quote is doubled, since cmd.exe would take \\" to end the quoting of & and <."""
    if re.fullmatch(r"[\w.:=/\\+-]+", word):
        return word
    doubled_backslashes = re.sub(r'(\\+)(?="|\Z)', r"\1\1", word)
    return '"' + doubled_backslashes.replace('"', '""') + '"'

import math
import sys

import numpy as np
import pytest

from ccgym.cli.options import changes, key_and_values
from ccgym.evaluation.commands import is_writable, shell_line, toml_text
from ccgym.specs import parse_spec
from ccgym.text import printable

WORDS = ["to Infinity", "Infinity", "NaN", "nan", "inf", "true", "True", "null", "None", "", " padded ", "1", "row"]
TEXTS = ['a "b", c', 'odd " quote, x', "it's", "back\\", "a:b=1", "ę 制 🚀", "\x7f\x1b\n\u202e", "2024-01-01"]
OTHERS = [1, 1e-300, 1e22, -math.inf, math.nan, True, [], [[1.5, math.inf]], {"a b": {"Infinity": ["null", 1]}}]


@pytest.mark.parametrize("value", WORDS + TEXTS + OTHERS, ids=ascii)
def test_a_value_is_read_back_as_it_was(value):
    text = printable(toml_text(value))
    assert is_writable(value)
    assert repr(changes([f"key={text}"])["key"]) == repr(value)
    assert repr(parse_spec(f"name:option={text}:next=1")[1]["option"]) == repr(value)
    assert repr(key_and_values(f"key={toml_text([value, None, value])}")[1]) == repr([value, None, value])


def test_numpy_is_written_plainly_and_python_objects_are_not_writable():
    assert toml_text({"a": np.array([1, np.inf]), "b": np.float32(0.5)}) == '{"a"=[1.0,inf],"b"=0.5}'
    assert not any(map(is_writable, [[None], {"a": print}, {1: 2}, 1j, "\ud800"]))


def test_windows_gets_its_own_quoting(monkeypatch):
    words = ["plain", r"C:\runs\a.toml", "x0=[0,1]", "my plant", 'name="a&b"', "my dir\\", 'a\\"b', ""]
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        line = shell_line(words)
    assert line == r'plain C:\runs\a.toml "x0=[0,1]" "my plant" "name=""a&b""" "my dir\\" "a\\""b" ""'

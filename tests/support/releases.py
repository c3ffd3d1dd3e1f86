"""What the tests of earlier releases' files share."""

from hashlib import sha256
from pathlib import Path

import pytest

import ccgym_controllers
from ccgym.evaluation.store import fingerprint


def checksum(folder):
    digest = sha256()
    names = [
        file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.suffix in (".py", ".json", ".toml")
    ]
    for name in sorted(names):
        digest.update(f"{name}\n{(folder / name).read_text(encoding='utf-8')}".encode())
    return digest.hexdigest()[:32]


@pytest.fixture(autouse=True)
def installed_controllers(monkeypatch):
    """As on a user's machine, where their names stand for them. In a checkout their code would, which changes."""
    monkeypatch.setattr(fingerprint, "_LIBRARIES", [*fingerprint._LIBRARIES, Path(ccgym_controllers.__file__).parent])


def assert_gives(now, then):
    """Keys may have been added. Another SciPy may round a quantile's last bits differently."""
    if isinstance(then, dict):
        for key in then:
            assert_gives(now[key], then[key])
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_gives(*pair)
    else:
        assert now == (pytest.approx(then, rel=1e-13, abs=0) if isinstance(then, float) else then)

import tomllib
from pathlib import Path

import ccgym


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert ccgym.__version__ == project["version"]

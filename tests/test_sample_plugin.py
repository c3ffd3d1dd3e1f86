import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

SAMPLE = Path(__file__).parents[1] / "docs" / "examples" / "sample-plugin"


@pytest.mark.slow
def test_the_installed_sample_is_found_through_its_entry_point(tmp_path):
    def python(*arguments, **environment):
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, env=os.environ | environment, capture_output=True, text=True)

    site, compare = tmp_path / "site", ["-m", "ccgym", "compare", "tank", "-c", "lqg", "-c", "unimodal", "--json"]
    installed = python("-m", "pip", "install", "--no-index", "--no-build-isolation", "--target", site, SAMPLE)
    assert installed.returncode == 0, installed.stderr
    assert python(*compare).returncode == 2

    path = os.pathsep.join([str(site), *sys.path])
    entries = json.loads(python(*compare, PYTHONPATH=path).stdout)["controllers"]
    assert [entry["constraints"][0]["verdict"] == "broken" for entry in entries] == [True, False]
    checked = python("-c", "import ccgym; ccgym.testing.check_controller('unimodal', 'tank')", PYTHONPATH=path)
    assert checked.returncode == 0, checked.stderr

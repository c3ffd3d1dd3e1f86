import json
import re
import tomllib
from importlib.resources import files

import pytest

import ccgym
from ccgym.model.parsing.reading import read_scenario

STARTER = (files("ccgym.model") / "starter.toml").read_text()
TEXT = re.sub(r"x0 = \{.*", "x0 = [-2, 0]", STARTER.replace("position =", '"Höhe" ='))


@pytest.fixture
def read(tmp_path):
    def read(content, name="plant.toml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_scenario(tmp_path / name)

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_encodings_and_line_ends(read, encoding):
    assert read(TEXT.replace("\n", "\r\n").encode(encoding)).to_dict() == read(TEXT).to_dict()


def test_a_code_page_is_read_with_a_warning(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(TEXT.encode("cp1252")).system.states[0] == "Höhe"


def test_text_pasted_from_a_paper(read):
    assert read(TEXT.replace("x0 = [-2", "x0 =\u00a0[\u22122")).x0.tolist() == [-2, 0]


def test_json(read):
    assert read(json.dumps(tomllib.loads(TEXT)), "plant.json").to_dict() == read(TEXT).to_dict()
    with pytest.raises(ccgym.InputError, match="found it twice"):
        read('{"horizon": 1, "horizon": 2}', "plant.json")


def test_arrays_are_found_beside_the_file_and_then_kept(read, tmp_path):
    (tmp_path / "start.csv").write_text("-3\n1\n")
    scenario = read(TEXT.replace("x0 = [-2, 0]", 'x0 = "start.csv"'))
    (tmp_path / "start.csv").unlink()
    assert (scenario.name, scenario.replace(horizon=2).x0.tolist()) == ("plant", [-3, 1])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("risk = 0.05", "risk = 5", "risk: expected a probability"),
        ("x0 = [-2, 0]", "x0 = [-2 0]", r"not valid TOML.*line 14.*x0 = \[-2 0\]"),
        ("x0 = [-2, 0]", 'x0 = "gone.npy"', "x0: .*gone.npy: .*no such file"),
        ("R = 0.1", "R = nan", "cost.R: .*NaN"),
        (TEXT, "", "expected a scenario, but found an empty file"),
    ],
)
def test_messages_name_the_file(read, old, new, message):
    with pytest.raises(ccgym.InputError, match=rf"plant\.toml: {message}"):
        read(TEXT.replace(old, new))


def test_a_folder_is_not_a_scenario(tmp_path):
    with pytest.raises(ccgym.InputError, match="a folder"):
        read_scenario(tmp_path)


@pytest.mark.filterwarnings("ignore:With noise.correlation", "ignore:.*cannot see cost.charges")
@pytest.mark.slow
def test_the_starter_is_feasible_and_its_comments_are_valid_keys(read):
    assert ccgym.make_controller("separation", read(STARTER)).plan([-2, 0]).status == "optimal"
    full = read(re.sub(r"^# (?=\w+ = |\[)", "", STARTER, flags=re.MULTILINE))
    assert (full.noise.distribution, len(full.budgets), len(full.measurement.C)) == ("laplace", 2, 1)

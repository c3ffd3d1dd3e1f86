import io
import struct
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat

from ccgym import InputError
from ccgym.model.parsing.arrays import as_numbers
from ccgym.model.parsing.files.array_files import ReadingContext

MATRIX = [[1.5, -0.25], [0, 1200]]


@pytest.fixture
def load(tmp_path):
    def load(reference, content=None, names=None):
        if content is not None:
            (tmp_path / reference.split(":")[0]).write_bytes(content)
        return as_numbers("key", reference, ReadingContext(tmp_path, names or {}))

    return load


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-0.25\n0,1200",
        "1.5, -0.25,\r\n\r\n0, 1.2E+03,\r\n,,\r\n",
        "1,5;-0,25\r0;1200\r",
        "1,5;\u22120,25\n0;1.200,0\n",
        "1,5\t-0,25\n0\t1\u00a0200\n",
        "1,5 -0,25\n0 1200,0\n",
        "   1.5000000e+00  -2.5000000e-01\n   0   1200\n",
        '"1,5","-0,25"\n0,1200\n',
        '1.5,-0.25\n0,"1,200.0"\n',
        "sep=|\n1.5|-0.25\n0|1200\n",
        "Plant; run 3, 2024\n\nposition,speed 2\n-,1/s\n1.5,-0.25\n0,1200\n",
        "# saved by a script\n1.5 -0.25\n% halfway\n0 1200\n",
        ",a,b\nfirst,1.5,-0.25\nsecond,0,1200\n",
        ",0,1\n0,1.5,-0.25\n1,0,1200\n",
        ",a,b\n0,1.5,-0.25\n1,0,1200\n",
        ";;\n;1.5;-0.25\n;0;1200\n",
    ],
)
def test_spreadsheet_dialects(load, text):
    assert_array_equal(load("A.CSV", text.encode()), MATRIX)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_spreadsheet_encodings(load, encoding):
    assert_array_equal(load("A.csv", "Höhe;°C\r\n1,5;-0,25\r\n0;1200\r\n".encode(encoding)), MATRIX)


def test_commas_separate_unless_they_cannot(load):
    assert_array_equal(load("A.csv", b"0,1\n-2,3\n"), [[0, 1], [-2, 3]])
    assert_array_equal(load("A.csv", b"0,05\n-2,3\n4\n"), [[0.05], [-2.3], [4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,x\n3,4", "line 1: expected a number, but found 'x'"),
        ("x,2\n3,4", "line 1: expected a number, but found 'x'"),
        ("1.O\n2", "line 1: expected a number"),
        ("about 0.5\n2", "line 2: expected 2 values, like line 1"),
        ("T\n\u20131\n2", "line 2: expected a number"),
        ("$1.5\n2", "line 1: expected a number"),
        ("<0.1,<0.1\n2,3", "line 1: expected a number"),
        ("#DIV/0!\n2", "line 1: expected a number"),
        ("1_0,2", "expected a number"),
        ("nan,nan\n1,2", "NaN at position 1, 1"),
        ("1,2,3\n4,,6", "line 2: expected 3 values, like line 1, but found 2"),
        ("0,5\n1", "if the commas are decimal"),
        ("0.5;1,5", "one decimal mark"),
        ('"1,200",3', "may be a decimal or thousands"),
        ("0,5;1.200", "may be a decimal or thousands"),
        ("a,b\n", "found none"),
        ("", "found none"),
        ("x2,x1\n1,2", "expected columns in the order x1, x2"),
    ],
)
def test_spreadsheet_refusals(load, text, message):
    with pytest.raises(InputError, match=r"key: ") as error:
        load("A.csv", text.encode())
    assert message in str(error.value)


def test_a_header_must_keep_the_order_of_the_names(load):
    names = {"x": ["pos", "vel"]}
    assert load("w.csv", b"Pos,Vel\n1,2", names).tolist() == [[1, 2]]
    with pytest.raises(InputError, match="order pos, vel, but found Vel, Pos"):
        load("w.csv", b"Vel,Pos\n1,2", names)


def test_binary_formats(load, tmp_path):
    np.save(tmp_path / "A.npy", np.asfortranarray(MATRIX, dtype=">f4"))
    np.savez_compressed(tmp_path / "p.npz", A=MATRIX, B=[1])
    np.savez(tmp_path / "one.npz", A=MATRIX)
    savemat(tmp_path / "p.mat", {"A": MATRIX, "S": sparse.csc_array(MATRIX), "n": np.uint8(200), "t": "text"})
    savemat(tmp_path / "old.mat", {"B": 1.0, "A": MATRIX}, format="4")
    for reference in ("A.npy", ".\\A.npy", "p.npz:A", "one.npz", "p.mat:A", "p.mat:S", "old.mat:A"):
        assert_array_equal(load(reference), MATRIX)
    assert load("p.mat:n") ** 2 == 40000
    for reference, message in [
        ("p.npz", "name the array after a colon; expected one of: A, B"),
        ("p.mat:Z", "no array named 'Z'"),
        ("p.mat:t", "a MATLAB char"),
        ("A.pdf", "or a file such as"),
    ]:
        with pytest.raises(InputError, match=message):
            load(reference)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_is_unpickled(load, tmp_path):
    objects = np.array([Trap(tmp_path / "sprung")])
    np.save(tmp_path / "A.npy", objects)
    np.savez(tmp_path / "p.npz", A=objects)
    for reference in ("A.npy", "p.npz:A"):
        with pytest.raises(InputError, match="never loaded"):
            load(reference)
    assert not (tmp_path / "sprung").exists()


def test_sizes_are_refused_from_headers(load):
    npy, npz, mat = io.BytesIO(), io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(npy, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2})
    with zipfile.ZipFile(npz, "w") as archive:
        archive.writestr("A.npy", npy.getvalue())
    savemat(mat, {"A": np.ones((3, 7))})
    lying = mat.getvalue().replace(struct.pack("<ii", 3, 7), struct.pack("<ii", 10**6, 10**6))
    for reference, content in (("A.npy", npy.getvalue()), ("p.npz:A", npz.getvalue()), ("p.mat:A", lying)):
        with pytest.raises(InputError, match="too large"):
            load(reference, content)


@pytest.mark.parametrize("reference", ["A.npy", "p.npz:A", "p.mat:A", "A.csv"])
def test_damaged_files(load, reference):
    with pytest.raises(InputError, match=reference.split(":")[0]):
        load(reference, bytes(range(256)))

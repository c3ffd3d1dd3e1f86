import struct

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from cart import A, B, cart
from ccgym import InputError

OVER_TIME = np.arange(20.0).reshape(5, 2, 2) / 20
TIME_LAST = np.moveaxis(OVER_TIME, 0, 2)


def save_hdf5(path, variables):
    """As MATLAB's -v7.3 does."""

    def put(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for field in value.items():
                put(node, *field)
        elif sparse.issparse(value):
            node = group.create_group(name)
            node.attrs["MATLAB_sparse"] = value.shape[0]
            node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
        else:
            node = group.create_dataset(
                name, data=np.zeros(6, np.uint32) if isinstance(value, MatlabObject) else value.T
            )
        kind = "struct" if isinstance(value, dict) else getattr(value, "classname", "double")
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for variable in variables.items():
            put(file, *variable)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[savemat, save_hdf5])
def mat(request, tmp_path):
    model = MatlabObject(np.array([[(A,)]], dtype=[("A", object)]), "ss")
    variables = {"ssM": {"A": A, "in": {"B": B}}, "S": sparse.csc_array(A), "sys": model, "At": TIME_LAST}
    request.param(tmp_path / "plant.mat", variables | {"Bt": TIME_LAST[:, :1], "cube": TIME_LAST[..., :2]})
    return str(tmp_path / "plant.mat")


def test_fields_and_sparse_matrices(mat):
    system = cart(system={"A": f"{mat}:ssM.A", "B": f"{mat}:ssM.in.B", "E": f"{mat}:S"}).system
    for found, expected in ((system.A, A), (system.B, B), (system.E, A)):
        assert_array_equal(found, expected)


def test_time_is_last_where_the_shape_says_so(mat):
    system = cart(system={"A": f"{mat}:At", "B": f"{mat}:Bt", "E": f"{mat}:At"}).system
    for found, expected in ((system.A, OVER_TIME), (system.B, OVER_TIME[..., :1]), (system.E, OVER_TIME)):
        assert_array_equal(found, expected)
    assert_array_equal(cart(system={"B": f"{mat}:At", "inputs": ["a", "b"]}).system.B, OVER_TIME)
    assert_array_equal(cart(system={"A": f"{mat}:cube(:,:,t)"}).system.A, OVER_TIME[:2])
    assert_array_equal(cart(system={"A": f"{mat}:cube(t, :, :)"}).system.A, TIME_LAST[..., :2])


@pytest.mark.parametrize(
    ("key", "name", "message"),
    [
        ("A", "cube", r"system.A: the shape of a 2 x 2 x 2 array does not say which axis is time; write .*\(:,:,t\)"),
        ("B", "At", "does not say which axis is time"),
        ("A", "ssM", "found a MATLAB struct; name a field after a dot: A, in"),
        ("A", "ssM.C", "no array named 'C'"),
        ("A", "ssM.A.B", "expected one struct with the field 'B'"),
        ("A", "sys", "ssdata"),
        ("A", "sys.A", "ssdata"),
    ],
)
def test_what_cannot_be_read_says_what_to_do(mat, key, name, message):
    with pytest.raises(InputError, match=message):
        cart(system={key: f"{mat}:{name}"})


def test_a_model_in_a_file_says_to_save_its_matrices():
    with pytest.raises(InputError, match="ssdata"):
        cart(system={"model": "plant.mat:sys"})


def test_an_object_beside_the_arrays_is_passed_over_or_explained(tmp_path):
    """As MATLAB stores an `ss` in version 7: opaque, with a name where an array has its shape."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data.ljust(-(-len(data) // 8) * 8, b"\0")

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    handle = matrix(13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), element(6, bytes(24)))
    path = tmp_path / "plant.mat"
    savemat(path, {"A": A})
    path.write_bytes(path.read_bytes() + matrix(17, *(element(1, text) for text in (b"sys", b"MCOS", b"ss")), handle))
    assert_array_equal(cart(system={"A": f"{path}:A"}).system.A, A)
    with pytest.raises(InputError, match="ssdata"):
        cart(system={"A": f"{path}:sys.A"})

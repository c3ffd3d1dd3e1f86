"""Arrays from MATLAB files of any version, and from the fields of their structs."""

import re
from collections.abc import Collection
from typing import IO, Any, NoReturn

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.sizes import check_shape

_NUMBERS = re.compile(r"double|single|u?int\d+|logical|sparse")
SAVE_SSDATA = (
    "only MATLAB can read its objects, such as an ss or a tf: there, run [A, B, C, D] = ssdata(sys); "
    'save plant.mat A B C D, and then write A = "plant.mat:A" and so on'
)


def read_matlab(stream: IO[bytes], where: str, name: str | None) -> Any:
    """The variable `name`, which may go on into fields, as in "model.A"."""
    from scipy.io import matlab

    variable, *fields = [None] if name is None else name.split(".")
    version = matlab.matfile_version(stream)[0]
    if version == 2:
        return _read_hdf5(stream, where, [variable, *fields])
    if version == 1:
        # Split first: SciPy cannot list a workspace that also holds a MATLAB object, such as an `ss`.
        parts = dict(matlab.varmats_from_mat(stream))
    else:
        parts = {key: stream for key, _, _ in matlab.whosmat(stream)}
    names = parts.keys() - {"", "None"}
    if "None" in parts and variable not in names and (variable or not names):
        raise InputError(f"{where}: found no array{f' named {variable!r}' if variable else ''}; {SAVE_SSDATA}")
    variable = choose(variable, names, where)
    where = f"{where}:{variable}"
    try:
        shape, kind = next(entry[1:] for entry in matlab.whosmat(parts[variable]) if entry[0] == variable)
    except TypeError:  # from 1.18 on SciPy knows an object's name, and then fails on its missing shape
        _refuse_kind(where, "object")
    if kind != "struct" and not _NUMBERS.fullmatch(kind):
        _refuse_kind(where, kind)
    check_shape(where, shape)
    value = matlab.loadmat(parts[variable], variable_names=[variable], spmatrix=False)[variable]
    for field in fields:
        where, value = f"{where}.{field}", _field(value, field, where)
    if value.dtype.kind not in "biufc":
        _refuse_kind(where, _kind(value), value.dtype.names or ())
    return value


def choose(name: str | None, names: Collection[str], where: str) -> str:
    """One of a file's named arrays, which goes without saying if it has only one."""
    if name in names:
        return str(name)
    # Not by letter case: a workspace's `b` is seldom its `B`.
    if name is not None:
        raise InputError(f"{where}: found no array named {name!r}; {suggestion(name, names)}")
    if len(names) != 1:
        raise InputError(f"{where}: name the array after a colon; {suggestion('', names)}")
    return next(iter(names))


def _kind(value: Any) -> str:
    if type(value).__name__ in ("MatlabOpaque", "MatlabObject"):
        return "object"
    return "struct" if value.dtype.names else {"U": "char", "O": "cell"}.get(value.dtype.kind, "matrix")


def _field(value: Any, field: str | None, where: str) -> Any:
    if (kind := _kind(value)) == "object":
        _refuse_kind(where, kind)
    if kind != "struct" or value.size != 1:
        found = f"{value.size} structs" if kind == "struct" else f"a {kind}"
        raise InputError(f"{where}: expected one struct with the field {field!r}, but found {found}")
    return value[choose(field, value.dtype.names, where)].item()


def _refuse_kind(where: str, kind: str, fields: Collection[str] = ()) -> NoReturn:
    advice = ""
    if kind == "struct":
        advice = f"; name a field after a dot: {', '.join(fields)}"
    elif kind not in ("char", "cell"):
        advice = f"; {SAVE_SSDATA}"
    raise InputError(f"{where}: expected a numeric matrix, but found a MATLAB {kind}{advice}")


def _read_hdf5(stream: IO[bytes], where: str, path: list[str | None]) -> Any:
    """Version 7.3, which stores each array with its axes reversed."""
    import h5py

    with h5py.File(stream, "r") as node:
        kind = "struct"
        for depth, name in enumerate(path):
            if _NUMBERS.fullmatch(kind):
                raise InputError(f"{where}: expected one struct with the field {name!r}, but found a matrix")
            if kind != "struct":
                _refuse_kind(where, kind)
            # A link could lead to any file on this machine.
            own = [key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink)]
            name = choose(name, [key for key in own if not key.startswith("#")], where)
            node, where = node[name], f"{where}{'.' if depth else ':'}{name}"
            kind = np.bytes_(node.attrs.get("MATLAB_class", b"cell")).decode()
        if not _NUMBERS.fullmatch(kind):
            _refuse_kind(where, kind, list(node) if kind == "struct" else ())
        if "MATLAB_sparse" in node.attrs:
            return _sparse(node, where)
        return np.zeros(0) if node.attrs.get("MATLAB_empty") else _dense(node, where).T


def _dense(dataset: Any, where: str) -> Any:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{where}: expected numbers in the file, but found a reference to another")
    check_shape(where, dataset.shape)
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _sparse(group: Any, where: str) -> Any:
    from scipy.sparse import csc_array

    starts = _dense(group["jc"], where).astype(int)
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    check_shape(where, shape)
    if "data" not in group:
        return np.zeros(shape)
    matrix = csc_array((_dense(group["data"], where), _dense(group["ir"], where).astype(int), starts), shape)
    matrix.check_format()
    return matrix

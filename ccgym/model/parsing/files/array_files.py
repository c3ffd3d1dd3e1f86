"""Arrays from data files. Headers are checked before data is read, and nothing is unpickled."""

import os
import re
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ccgym.errors import InputError, suggestion
from ccgym.model.parsing.files.spreadsheet import read_spreadsheet
from ccgym.model.parsing.files.text import check_file
from ccgym.model.sizes import MAX_BINARY_BYTES, check_shape

_REFERENCE = re.compile(r"(.+\.(?:csv|tsv|txt|dat|npy))|(.+\.(?:npz|mat))(?:\s*:\s*(.+))?", re.IGNORECASE)
_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+|logical|sparse")


class Context(NamedTuple):
    """What is needed to read the files that a scenario names."""

    folder: Path = Path()
    orders: tuple[list[str], ...] = ()  # of the states' and the inputs' names


def read_array(reference: str, context: Context) -> Any:
    """The dense or sparse array that "A.csv", "A.npy", "plant.npz:A" or "plant.mat:A" names."""
    match = _REFERENCE.fullmatch(reference.strip())
    if not match:
        expected = 'numbers, or a file such as "A.csv", "A.npy", "plant.npz:A" or "plant.mat:A"'
        raise InputError(f"expected {expected}, but found {reference[:60]!r}")
    # A scenario written on Windows should load anywhere.
    path = context.folder / os.path.expanduser((match[1] or match[2]).replace("\\", "/"))
    kind = path.suffix.lower()
    if kind not in (".npy", ".npz", ".mat"):
        numbers, headings = read_spreadsheet(path)
        _check_order(path, headings, context)
        return numbers
    check_file(path, MAX_BINARY_BYTES)
    try:
        with path.open("rb") as stream:
            if kind == ".npy":
                return _read_npy(stream, str(path))
            return (_read_npz if kind == ".npz" else _read_mat)(stream, str(path), match[3])
    except InputError:
        raise
    except Exception as error:  # the readers raise a dozen kinds on a damaged file
        raise InputError(f"{path}: expected a {kind} file, but it cannot be read as one ({error})") from None


def _check_order(path: Path, headings: list[str], context: Context) -> None:
    """Columns are read by position, so a header that names them in another order is a trap."""
    numbered = ([f"{letter}{k + 1}" for k in range(len(headings))] for letter in "xu")
    for names in context.orders or numbered:
        place = {name.casefold(): k for k, name in enumerate(names)}
        found = [heading for heading in headings if heading.casefold() in place]
        places = [place[heading.casefold()] for heading in found]
        if len(set(places)) == len(places) and places != sorted(places):
            expected = ", ".join(names[k] for k in sorted(places))
            raise InputError(f"{path}: expected columns in the order {expected}, but found {', '.join(found)}")


def _read_npy(stream: IO[bytes], where: str) -> Any:
    npy = np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(stream)
    if dtype.kind not in "biufc":
        found = "pickled Python objects, which are never loaded" if dtype.hasobject else f"the type {dtype}"
        raise InputError(f"{where}: expected numbers, but found {found}")
    check_shape(where, shape)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _read_npz(stream: IO[bytes], where: str, name: str | None) -> Any:
    with zipfile.ZipFile(stream) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        name = _choose(name, members, where)
        with archive.open(members[name]) as member:
            return _read_npy(member, f"{where}:{name}")


def _read_mat(stream: IO[bytes], where: str, name: str | None) -> Any:
    from scipy.io import matlab

    version = matlab.matfile_version(stream)[0]
    if version == 2:
        raise InputError(f"{where}: expected MAT version 7 or older, but found 7.3; save it with '-v7'")
    if version == 1:
        # Split first: SciPy cannot list a workspace that also holds a MATLAB object, such as an `ss`.
        parts = {key: part for key, part in matlab.varmats_from_mat(stream) if key not in ("", "None")}
    else:
        parts = {key: stream for key, _, _ in matlab.whosmat(stream)}
    name = _choose(name, parts, where)
    shape, kind = next(entry[1:] for entry in matlab.whosmat(parts[name]) if entry[0] == name)
    if not _MATLAB_NUMBERS.fullmatch(kind):
        raise InputError(f"{where}:{name}: expected a numeric matrix, but found a MATLAB {kind}")
    check_shape(f"{where}:{name}", shape)
    return matlab.loadmat(parts[name], variable_names=[name], spmatrix=False)[name]


def _choose(name: str | None, names: Collection[str], where: str) -> str:
    if name in names:
        return str(name)
    # Not by letter case: a workspace's `b` is seldom its `B`.
    if name is not None:
        raise InputError(f"{where}: found no array named {name!r}; {suggestion(name, names)}")
    if len(names) != 1:
        raise InputError(f"{where}: name the array after a colon; {suggestion('', names)}")
    return next(iter(names))

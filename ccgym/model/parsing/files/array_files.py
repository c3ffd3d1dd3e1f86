"""Arrays from data files. Headers are checked before data is read, and nothing is unpickled."""

import os
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.parsing.files.headers import check_labels, without_numbered_header
from ccgym.model.parsing.files.matlab import choose, read_matlab
from ccgym.model.parsing.files.rows import WORKBOOKS
from ccgym.model.parsing.files.spreadsheet import Sheet, read_spreadsheet
from ccgym.model.parsing.files.text import check_file
from ccgym.model.sizes import MAX_BINARY_BYTES, check_shape

_REFERENCE = re.compile(
    rf"(.+\.npy)|(.+?\.(?:csv|tsv|txt|dat|epw|npz|mat|(?:{WORKBOOKS})(?:#[^:]+)?))(?:\s*:\s*(.+))?", re.IGNORECASE
)
_BINARY = (".npy", ".npz", ".mat")


class ReadingContext(NamedTuple):
    """What is needed to read and check the files and the tables of a scenario."""

    folder: Path = Path()
    names: Mapping[str, Sequence[str]] = {}  # as `by_name.Names`


def is_reference(text: str) -> bool:
    return bool(_REFERENCE.fullmatch(text.strip()))


def read_array(reference: str, context: ReadingContext, key: str) -> Any:
    """The dense or sparse array that "A.csv", "year.csv:price", "A.npy", "plant.npz:A" or "plant.mat:A" names."""
    if sheet := read_sheet(reference, context, key):
        return sheet.numbers
    path, name = _parts(reference, context)
    kind = path.suffix.lower()
    check_file(path, MAX_BINARY_BYTES)
    try:
        with path.open("rb") as stream:
            if kind == ".npy":
                return _read_npy(stream, str(path))
            return (_read_npz if kind == ".npz" else read_matlab)(stream, str(path), name)
    except InputError:
        raise
    except Exception as error:  # the readers raise a dozen kinds on a damaged file
        raise InputError(f"{path}: expected a {kind} file, but it cannot be read as one ({error})") from None


def read_sheet(
    reference: str, context: ReadingContext, key: str, *, is_schedule: bool = False, missing: bool = False
) -> Sheet | None:
    """The same, if the file is a table."""
    path, columns = _parts(reference, context)
    if path.suffix.lower() in _BINARY:
        return None
    variables = frozenset(name for names in context.names.values() for name in names)
    sheet = read_spreadsheet(path, columns, is_schedule=is_schedule, missing=missing, variables=variables)
    if sheet.gaps and is_schedule and not sheet.is_timed:
        warnings.warn(
            f"{key}: {path}: line {sheet.gaps[0]} has no value and is passed over, so the rows below it come a step "
            "earlier. Fill it in, or delete it",
            stacklevel=2,
        )
    if columns is not None:
        return sheet
    check_labels(key, sheet.headings, sheet.row_names, context.names, str(path))
    numbers = without_numbered_header(sheet, key.rpartition(".")[2], f"{key}: {path}")
    return sheet._replace(numbers=numbers, lines=sheet.lines[-len(numbers) :])


def _parts(reference: str, context: ReadingContext) -> tuple[Path, str | None]:
    match = _REFERENCE.fullmatch(reference.strip())
    if not match:
        expected = 'numbers, or a file such as "A.csv", "A.xlsx", "A.npy", "plant.npz:A" or "plant.mat:A"'
        raise InputError(f"expected {expected}, but found {reference[:60]!r}")
    # A scenario written on Windows should load anywhere.
    return context.folder / os.path.expanduser((match[1] or match[2]).replace("\\", "/")), match[3]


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
        name = choose(name, members, where)
        with archive.open(members[name]) as member:
            return _read_npy(member, f"{where}:{name}")

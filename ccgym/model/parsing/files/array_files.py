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
from ccgym.model.parsing.files.spreadsheet import read_spreadsheet
from ccgym.model.parsing.files.text import check_file
from ccgym.model.parsing.files.timestamps import Timeline, read_timeline
from ccgym.model.parsing.schema import SCHEDULES
from ccgym.model.sizes import MAX_BINARY_BYTES, check_shape

_REFERENCE = re.compile(r"(.+\.npy)|(.+\.(?:csv|tsv|txt|dat|npz|mat))(?:\s*:\s*(.+))?", re.IGNORECASE)


class ReadingContext(NamedTuple):
    """What is needed to read and check the files and the tables of a scenario."""

    folder: Path = Path()
    names: Mapping[str, Sequence[str]] = {}  # of states, inputs, disturbances and outputs, under x, u, d and y
    timelines: list[Timeline] | None = None  # gathers those of the schedules that are read


def read_array(reference: str, context: ReadingContext, key: str) -> Any:
    """The dense or sparse array that "A.csv", "year.csv:price", "A.npy", "plant.npz:A" or "plant.mat:A" names."""
    match = _REFERENCE.fullmatch(reference.strip())
    if not match:
        expected = 'numbers, or a file such as "A.csv", "A.npy", "plant.npz:A" or "plant.mat:A"'
        advice = "; save the sheet as CSV" if re.search(r"\.(xlsx?|ods)\b", reference, re.IGNORECASE) else ""
        raise InputError(f"expected {expected}, but found {reference[:60]!r}{advice}")
    # A scenario written on Windows should load anywhere.
    path = context.folder / os.path.expanduser((match[1] or match[2]).replace("\\", "/"))
    kind = path.suffix.lower()
    if kind not in (".npy", ".npz", ".mat"):
        return _read_sheet(path, match[3], context, key)
    check_file(path, MAX_BINARY_BYTES)
    try:
        with path.open("rb") as stream:
            if kind == ".npy":
                return _read_npy(stream, str(path))
            return (_read_npz if kind == ".npz" else read_matlab)(stream, str(path), match[3])
    except InputError:
        raise
    except Exception as error:  # the readers raise a dozen kinds on a damaged file
        raise InputError(f"{path}: expected a {kind} file, but it cannot be read as one ({error})") from None


def _read_sheet(path: Path, columns: str | None, context: ReadingContext, key: str) -> Any:
    sheet, name = read_spreadsheet(path, columns), key.rpartition(".")[2]
    if len(sheet.stamps) > 1 and name in SCHEDULES:
        timeline = read_timeline(str(path), sheet.stamps, "line")
        if context.timelines is not None:
            context.timelines.append(timeline._replace(where=f"{key} ({path.name})"))
    elif sheet.gaps and name in SCHEDULES:
        warnings.warn(
            f"{key}: {path}: line {sheet.gaps[0]} has no value and is passed over, so the rows below it come a step "
            "earlier. Fill it in, or delete it",
            stacklevel=2,
        )
    if columns is not None:
        return sheet.numbers
    check_labels(key, sheet.headings, sheet.row_names, context.names, str(path))
    return without_numbered_header(sheet, name, f"{key}: {path}")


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

"""The folder of a stored run: run.json and one .npz file per chunk, each written whole or not at all."""

import json
import os
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from filelock import FileLock, Timeout

from ccgym.errors import InputError
from ccgym.evaluation.statistics.tally import Chunk, Tally, Trajectories
from ccgym.evaluation.store.fingerprint import fingerprint
from ccgym.evaluation.store.record import FORMAT, Record, digest
from ccgym.model.linalg import Array

RUN_FILE = "run.json"
_LOCK, _UNFINISHED = ".lock", ".part"
# What desktops leave in any folder that they open.
_DESKTOP_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}
# What a run's description means by leaving a key out.
_RUN_DEFAULTS = {"estimator": "count", "until": "the last episode", "rare": False}


class DamagedFile(InputError):
    def __init__(self, path: Path, fault: object) -> None:
        super().__init__(f"{path} is damaged: {fault}")


class RunFolder:
    """A folder that this process holds for one run."""

    def __init__(self, path: Path, record: Record) -> None:
        self.path = path
        self.record = record  # as stored

    def resume(self, index: int) -> list[Chunk]:
        """The sound chunks of one controller. The others are removed, to be run again."""
        chunks: list[Chunk] = []
        for file in chunk_files(self.path, index):
            try:
                chunk = read_chunk(file, self.record)
                if chunks and chunk.start < chunks[-1].episodes.stop:
                    raise DamagedFile(file, "it repeats episodes of the file before it")
                chunks.append(chunk)
            except DamagedFile as error:
                warnings.warn(f"{error}; its episodes are run again", stacklevel=2)
                file.unlink()
        return chunks

    def check_versions(self, versions: dict[str, str]) -> None:
        """Refuse to add to episodes that other code computed."""
        stored = self.record["versions"]
        changes = [f"{p} {v} (now {versions[p]})" for p, v in stored.items() if versions.get(p, v) != v]
        if changes and any(self.path.glob("chunks/*.npz")):
            begun = f"{self.path} was begun with {', '.join(changes)}"
            raise InputError(f"{begun}; finish it with those, or choose another folder")
        if changes:
            self.write(self.record | {"versions": versions})

    def add(self, index: int, chunk: Chunk) -> Chunk:
        """Store a chunk, and return it with its trajectories left on disk."""
        file = self.path / "chunks" / chunk_name(index, chunk.start)
        about = {"format": self.record["format"], "id": self.record["id"], "controller": index, "start": chunk.start}
        text = json.dumps(about | {"solves": chunk.solves, "notes": chunk.notes})
        paths = {name: read_trajectory(chunk, name) for name in Trajectories._fields}
        counts = {name: array for name, array in chunk.tally._asdict().items() if array is not None}
        with _replacing(file) as stream:
            np.savez(stream, about=np.array(text), **counts, **paths)  # type: ignore[arg-type]
        return chunk._replace(trajectories=file)

    def replace(self, index: int, chunks: Iterable[Chunk]) -> None:
        """Make these a controller's only chunks. The old ones go last, since the new may be read from them."""
        written = {self.add(index, chunk).trajectories for chunk in chunks}
        for file in chunk_files(self.path, index):
            if file not in written:
                file.unlink()

    def add_readings(self, index: int, number: int, points: Array, values: Array) -> None:
        """Store what a search read from one of its probes."""
        with _replacing(self._readings_file(index, number)) as stream:
            np.savez_compressed(stream, about=np.array(self._about_readings(points)), values=values)

    def readings(self, index: int, number: int, points: Array) -> Array | None:
        """None unless they are stored, sound, and of these very points."""
        file = self._readings_file(index, number)
        if not file.exists():
            return None
        try:
            with _opened(file) as arrays:
                return arrays["values"] if str(arrays["about"]) == self._about_readings(points) else None
        except DamagedFile as error:
            warnings.warn(f"{error}; its episodes are run again", stacklevel=2)
            return None

    def _readings_file(self, index: int, number: int) -> Path:
        return self.path / "search" / f"{index:02d}-{number:05d}.npz"

    def _about_readings(self, points: Array) -> str:
        return json.dumps({"id": self.record["id"], "points": fingerprint(points)})

    def write(self, record: Record) -> None:
        self.record = record
        _write_record(self.path / RUN_FILE, record)


@contextmanager
def claim(out: str | os.PathLike[str], record: Record, name: str = RUN_FILE) -> Iterator[RunFolder]:
    """Hold a folder that is new, empty, or this same run's."""
    path = Path(out).absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
        others = {file.name for file in path.iterdir()} - {_LOCK, name + _UNFINISHED, *_DESKTOP_FILES}
        if others and name not in others:
            raise InputError(f"{out} already holds other files, such as {min(others)}; choose an empty folder")
        lock = _locked(path)
    except Timeout:
        raise InputError(f"another process is writing to {out}; wait for it, or choose another folder") from None
    except OSError as error:
        raise InputError(f"cannot use {out} as a folder for results: {error.strerror}") from None
    with lock:
        if not (path / name).exists():
            _write_record(path / name, record)
        stored = read_record(path / name)
        if stored["id"] != record["id"]:
            difference = _first_difference({**_RUN_DEFAULTS, **stored["run"]}, {**_RUN_DEFAULTS, **record["run"]}, "")
            raise InputError(f"{out} holds a different run ({difference}); choose another folder")
        for leftover in [*path.glob(f"chunks/*{_UNFINISHED}"), *path.glob(f"search/*{_UNFINISHED}")]:
            leftover.unlink()
        yield RunFolder(path, stored)


def _locked(path: Path) -> AbstractContextManager[Any]:
    try:
        return FileLock(path / _LOCK).acquire(timeout=0)
    except NotImplementedError:  # older releases of filelock have no other way where there is no flock
        warnings.warn(f"the file system of {path} has no locks, so let no other process write to it", stacklevel=2)
        return nullcontext()


def holds_format_1(out: str | os.PathLike[str], name: str) -> bool:
    file = Path(out, name)
    return file.is_file() and read_record(file)["format"] == 1


def read_record(file: Path) -> Record:
    try:
        record = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    except ValueError as error:
        raise DamagedFile(file, error) from None
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise DamagedFile(file, "it gives no format version")
    if record["format"] > FORMAT:
        raise InputError(f"{file} has format {record['format']}, but this ccgym reads up to {FORMAT}; upgrade it")
    if record.get("id") != digest(record.get("run")) or not isinstance(record.get("versions"), dict):
        raise DamagedFile(file, "it was changed after it was written")
    return cast(Record, record)


def chunk_files(path: Path, index: int) -> list[Path]:
    return sorted(path.glob(f"chunks/{index:02d}-{'[0-9]' * 9}.npz"))


def read_chunk(file: Path, record: Record) -> Chunk:
    """A chunk less its trajectories, whose checksums are nevertheless tested."""
    with _opened(file) as arrays:
        if broken := arrays.zip.testzip():
            raise zipfile.BadZipFile(f"{broken} fails its checksum")
        about = json.loads(str(arrays["about"]))
        if about["id"] != record["id"] or chunk_name(about["controller"], about["start"]) != file.name:
            raise ValueError("it belongs to another run, or was renamed")
        tally = Tally(**{name: arrays[name] for name in Tally._fields if name in arrays})
        return Chunk(about["start"], tally, Counter(about["solves"]), about["notes"], file)


def read_trajectory(chunk: Chunk, name: str) -> Array:
    """One field of `Trajectories`, from wherever the chunk has it."""
    if not isinstance(chunk.trajectories, Path):
        return getattr(chunk.trajectories, name)
    with _opened(chunk.trajectories) as arrays:
        if not np.array_equal(arrays["costs"], chunk.tally.costs, equal_nan=True):
            raise ValueError("it was replaced after the results were loaded")
        return arrays[name]


def chunk_name(index: int, start: int) -> str:
    return f"{index:02d}-{start:09d}.npz"


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    try:
        with file.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as arrays:
            yield arrays
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    except MemoryError:
        raise
    except Exception as error:  # zipfile and NumPy raise a dozen kinds on spoilt bytes
        raise DamagedFile(file, error) from None


@contextmanager
def _replacing(file: Path) -> Iterator[IO[bytes]]:
    unfinished = file.with_name(file.name + _UNFINISHED)
    try:
        file.parent.mkdir(exist_ok=True)
        with unfinished.open("wb") as stream:
            yield stream
        unfinished.replace(file)
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}; what is stored so far is kept") from None
    finally:
        unfinished.unlink(missing_ok=True)


def _write_record(file: Path, record: Record) -> None:
    with _replacing(file) as stream:
        stream.write(json.dumps(record, allow_nan=False).encode())
        # A chunk lost to a power cut is run again, but without this file the folder is of no use.
        stream.flush()
        os.fsync(stream.fileno())


def _first_difference(stored: Any, asked: Any, key: str) -> str:
    if isinstance(stored, list) and isinstance(asked, list) and len(stored) == len(asked):
        stored = dict(enumerate(stored))
        asked = dict(enumerate(asked))
    if isinstance(stored, dict) and isinstance(asked, dict):
        for name in {**stored, **asked}:
            if stored.get(name) != asked.get(name):
                return _first_difference(stored.get(name), asked.get(name), f"{key}.{name}".lstrip("."))
    if key == "replay":
        return "in the log that it replays"
    if key.endswith("fingerprint"):
        return f"the Python code or data behind {key.rpartition('.')[0]} differs"
    if isinstance(stored, list | dict) or isinstance(asked, list | dict):
        return f"in its {key or 'description'}"
    return f"its {key} is {stored!r}, not {asked!r}"

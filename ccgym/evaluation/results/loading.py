"""Reading a stored run."""

import os
from pathlib import Path

from ccgym.errors import InputError
from ccgym.evaluation.commands import shell_line
from ccgym.evaluation.results.results import Results
from ccgym.evaluation.statistics.tally import Chunk
from ccgym.evaluation.store.folder import RUN_FILE, DamagedFile, chunk_files, chunk_name, read_chunk, read_record
from ccgym.evaluation.store.record import Record, scenario_from


def load_results(folder: str | os.PathLike[str]) -> Results:
    """The results in a folder written by `--out` or `Results.save`. Nothing in it is unpickled or run."""
    path = Path(folder).absolute()
    if not (path / RUN_FILE).exists():
        inner = min(path.glob(f"*/{RUN_FILE}"), default=None)
        hint = f"; there are runs in its subfolders, such as {inner.parent.name}" if inner else ""
        raise InputError(f"{folder} is not a stored run: it has no {RUN_FILE}{hint}")
    record = read_record(path / RUN_FILE)
    outcomes = record.get("outcomes")
    if outcomes is None:
        how = _resumes(record) and f": {record['command']} {shell_line(['--out', str(folder)])}"
        raise InputError(f"the run in {folder} is not finished; start it again to resume{how or ''}")
    try:
        scenario = scenario_from(record, "scenario")
        plant = scenario if record["run"]["plant"] is None else scenario_from(record, "plant")
        chunks = [
            _chunks(path, record, index, outcome.get("episodes", record["run"]["episodes"]))
            if outcome["status"] == "ok"
            else []
            for index, outcome in enumerate(outcomes)
        ]
        return Results(record, scenario, plant, chunks)
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise DamagedFile(path / RUN_FILE, f"an entry is missing or wrong ({error})") from None


def _resumes(record: Record) -> bool:
    """Whether its command would resume it. One that renames controllers or calibrates starts another run."""
    run = record["run"]
    names = shell_line(word for controller in run["controllers"] for word in ("-c", controller["name"]))
    command = record.get("command") or ""
    return f" {names} --" in command and not command.startswith("ccgym calibrate")


def _chunks(path: Path, record: Record, index: int, episodes: int) -> list[Chunk]:
    files = chunk_files(path, index)
    chunks = [chunk for chunk in (read_chunk(file, record) for file in files) if chunk.start < episodes]
    stops = [0, *(chunk.episodes.stop for chunk in chunks)]
    for stop, start in zip(stops, [*(chunk.start for chunk in chunks), episodes]):
        if start != stop:
            name = record["run"]["controllers"][index]["name"]
            fault = f"{chunk_name(index, stop)} is missing" if start > stop else f"episode {start} is there twice"
            raise DamagedFile(path / "chunks", f"for {name}, {fault}; start the run again to mend it")
    return chunks

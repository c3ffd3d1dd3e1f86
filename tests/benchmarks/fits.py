"""The figures of docs/fit.md.

python tests/benchmarks/fits.py coverage [LOGS]   how often the truth is within two std, on seeded logs
python tests/benchmarks/fits.py nonlinear [LOGS [ROWS]]   the same for nonlinear plants, and the time for a long log
python tests/benchmarks/fits.py speed             processor time against the rows
python tests/benchmarks/fits.py real FOLDER       the public logs that docs/fit.md names
"""

import re
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import ccgym

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
import known_plants as known


def coverage(folder, logs="200"):
    log, model = folder / "log.csv", folder / "room.toml"
    model.write_text(known.ROOM, encoding="utf-8")
    errors, structures, notes, inside = defaultdict(list), Counter(), Counter(), []
    for seed in range(int(logs)):
        tank = ccgym.fit(known.write_log(log, known.tank(seed)), model=known.TANK)
        room = ccgym.fit(known.write_log(log, known.room(seed, missing=0.1)), model=model)
        oven = ccgym.fit(known.write_log(log, known.oven(seed)), inputs="power", outputs="temperature")
        estimates = tank.parameters | room.parameters | oven.gains["temperature"]
        for name, truth in (known.TANK_TRUTH | known.ROOM_TRUTH | {"power": known.OVEN_GAIN}).items():
            errors[name].append((estimates[name].value - truth) / estimates[name].std)
        structures[oven.order, *oven.delay] += 1
        for found in (tank, room, oven):
            notes.update(re.sub(r"[\d.]*\d", "#", note)[:110] for note in found.notes)
            inside += [score.coverage for score in found.holdout.values()]
    for name, own in [*errors.items(), ("all", np.ravel(list(errors.values())))]:
        print(f"{name:14} within two std: {np.mean(np.abs(own) <= 2):.1%}; mean error {np.mean(own):+.2f} std")
    print(f"the 90% interval holds {np.mean(inside):.1%} of the values held out")
    print("the oven's order and dead time:", dict(structures))
    print(*(f"{count} x {note}" for note, count in notes.most_common(12)), sep="\n")


def nonlinear(folder, logs="100", rows="17520"):
    log = folder / "log.csv"
    for plant, model, truths in (
        (known.drain, known.DRAIN, known.DRAIN_TRUTH),
        (known.reactor, known.REACTOR, known.REACTOR_TRUTH),
    ):
        fits = [ccgym.fit(known.write_log(log, plant(seed)), model=model) for seed in range(int(logs))]
        for name, truth in truths.items():
            own = [(found.parameters[name].value - truth) / (found.parameters[name].std or np.nan) for found in fits]
            print(f"{name:14} within two std: {np.mean(np.abs(own) <= 2):.1%}; mean error {np.mean(own):+.2f} std")
        inside = [score.coverage for found in fits for score in found.holdout.values()]
        print(f"the 90% interval holds {np.mean(inside):.1%} of the values held out")
        print(Counter(re.sub(r"[\d.]*\d", "#", note)[:110] for found in fits for note in found.notes))
        known.write_log(log, plant(0, int(rows)))
        began = time.process_time()
        ccgym.fit(log, model=model)
        print(f"{rows} rows: {time.process_time() - began:.1f} s", flush=True)


def speed(folder):
    log, model = folder / "log.csv", folder / "room.toml"
    model.write_text(known.ROOM, encoding="utf-8")
    for rows in (400, 17_520, 175_200):
        known.write_log(log, known.room(0, rows, missing=0.01))
        for kind in ({"model": model}, {"inputs": "heat", "disturbances": "outdoor", "outputs": "room"}):
            began = time.process_time()
            ccgym.fit(log, **kind)
            print(f"{rows:7,} rows, with {next(iter(kind))}: {time.process_time() - began:.1f} s")


def real(folder, source):
    source, armadillo = Path(source), folder / "armadillo.csv"
    armadillo.write_text("\n".join((source / "armadillo.csv").read_text().splitlines()[:-1]))
    for found in (
        ccgym.fit(source / "dryer.csv", inputs="heater", outputs="temperature", holdout=0.5),
        ccgym.fit(armadillo, model=source / "armadillo.toml", holdout=0),
        ccgym.fit(source / "tclab-a.txt", inputs=["Heater 1", "Heater 2"], outputs="Temperature 1", dt=6),
        ccgym.fit(source / "solar-home.csv", model=source / "solar-home.toml", holdout="2011-08-06"),
    ):
        print(found.summary(), end="\n\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"coverage": coverage, "nonlinear": nonlinear, "speed": speed, "real": real}[sys.argv[1]](
            Path(scratch), *sys.argv[2:]
        )

"""The harness's speed and memory, through the command line. Run it on an idle POSIX machine:

python tests/benchmarks/harness.py [start] [workers] [scaling] [million]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def run(*arguments, **environment):
    """Seconds, peak megabytes and stdout of a Python process."""
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, env=os.environ | environment
    ) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {arguments}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.perf_counter() - started, megabytes, printed


def compare(*arguments, **environment):
    return run("-m", "ccgym", "compare", "spring-mass", *arguments, **environment)


def show(what, measured):
    print(f"{what:<54} {measured}", flush=True)


def start():
    with tempfile.TemporaryDirectory() as cache:
        for what in ("with compilation", "afterwards"):
            show(f"ccgym compare spring-mass, {what}", f"{compare(NUMBA_CACHE_DIR=cache)[0]:.1f} s")
    show("ccgym --help", f"{min(run('-m', 'ccgym', '--help')[0] for _ in range(3)):.2f} s")


def workers():
    """The quickest of three turns each, since a slow spell in a single run can make two workers look like three."""
    compare("-c", "separation", "--episodes", 10)  # fills Numba's cache
    runs = [compare("-c", "separation", "--episodes", 40_000, "--jobs", jobs, "--json") for jobs in (1, 2) * 3]
    (one, _, first), (two, _, second) = min(runs[::2]), min(runs[1::2])
    assert json.loads(first)["controllers"][0]["cost"] == json.loads(second)["controllers"][0]["cost"]
    measured = f"{one / two:.2f} times ({one:.0f} s, {two:.0f} s)"
    show("two workers, 40,000 separation episodes", measured)


def scaling():
    """Timed inside one process, since starting Python would flatter the ratio."""
    import ccgym

    def seconds(spec, episodes):
        started = time.perf_counter()
        (entry,) = ccgym.evaluate("spring-mass", spec, episodes, jobs=1).summary()["controllers"]
        assert entry["status"] == "ok"
        return time.perf_counter() - started

    for spec, episodes in (("lqg", 20_000), ("separation", 1000)):
        seconds(spec, 10)
        few, many = seconds(spec, episodes), seconds(spec, 10 * episodes)
        measured = f"{many / few:.1f} times ({few:.1f} s, {many:.1f} s)"
        show(f"ten times {episodes:,} {spec} episodes", measured)


def million():
    with tempfile.TemporaryDirectory() as folder:
        seconds, megabytes, _ = compare("-c", "lqg", "--episodes", 10**6, "--jobs", 1, "--out", folder)
        disk = sum(file.stat().st_size for file in Path(folder).glob("chunks/*")) / 1e9
        measured = f"{megabytes:.0f} MB, {seconds:.0f} s, {disk:.1f} GB on disk"
        show("a million lqg episodes with --out, one process", measured)
        seconds, megabytes, _ = run("-c", f"import ccgym; ccgym.load_results({folder!r}).summary()")
        show("loading and summarising them", f"{megabytes:.0f} MB, {seconds:.0f} s")


if __name__ == "__main__":
    benchmarks = {benchmark.__name__: benchmark for benchmark in (start, workers, scaling, million)}
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()

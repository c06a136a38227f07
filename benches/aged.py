"""A daemon after months of use, against a new one with the same profiles."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from statistics import median
from typing import NamedTuple

import report
from options import scaled
from rig import Rig, resident_mib

ROUNDS = 5
# For each kind of use. What is left undone by then counts as failed.
AGEING_SECONDS = 180


class Figures(NamedTuple):
    edits: list[float]
    memory: float
    state: float
    runtime: float
    starts: list[float]


def repeat(what: str, count: int, step: Callable[[int], object]) -> None:
    began = time.monotonic()

    def attempt(number: int) -> None:
        with report.counting(f"ageing, {what}"):
            if time.monotonic() - began > AGEING_SECONDS:
                raise TimeoutError(f"not begun within {AGEING_SECONDS} s")
            step(number)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(attempt, range(count)))
    report.note(f"ageing: {count:,} {what}", time.monotonic() - began, " s")


def age(rig: Rig) -> None:
    contexts = scaled(10_000)

    def job(number: int) -> None:
        with closing(rig.shell("r0", {"CI_JOB_ID": str(number)})) as client:
            # Only the last ones, since release 0.2 refuses to store more once 256 have asked.
            if number >= contexts - scaled(600):
                client.get()

    repeat("ids", scaled(1000), lambda number: rig.run("exec", f"r{number + 1}", "--", "/bin/true"))
    repeat("contexts", contexts, job)


def disk_mib(folder: Path) -> float:
    return sum(path.lstat().st_blocks for path in folder.rglob("*")) / 2048


def exec_ends(rig: Rig, what: str) -> float:
    with report.counting(what):
        rig.run("exec", "r0", "--", "/bin/true")
    return time.perf_counter()


def figures(name: str, use: Callable[[Rig], None]) -> Figures:
    with Rig(scaled(3000, 10)) as rig:
        runtime = rig.home / "run"
        runtime.mkdir(0o700)
        rig.env["XDG_RUNTIME_DIR"] = str(runtime)
        edits, starts = [], []
        with rig.daemon() as pid:
            exec_ends(rig, f"first `exec`, {name}")
            use(rig)
            for number in range(scaled(ROUNDS)):
                rig.save("config", f"{rig.config()}\n[profile added{number}]\nregion = eu-west-1\n")
                began = time.perf_counter()
                edits.append(1000 * (exec_ends(rig, f"`exec` after an edit, {name}") - began))
            memory = resident_mib(pid)
        sizes = disk_mib(rig.home / ".local/state"), disk_mib(runtime)
        for _ in range(1 + scaled(ROUNDS)):
            began = time.perf_counter()
            with report.counting(f"start, {name}"), rig.daemon():
                exec_ends(rig, f"`exec` after a start, {name}")
                starts.append(1000 * (time.perf_counter() - began))
        return Figures(edits, memory, *sizes, starts)


def measure() -> None:
    # In turn, so that what one daemon does in the background cannot slow the other.
    new, old = figures("new", lambda _: None), figures("aged", age)
    report.ratio("aged to new: `exec` after an edit", old.edits, new.edits, " ms", "≤ 2")
    report.ratio("aged to new: memory", [old.memory], [new.memory], " MiB", "≤ 2")
    report.note("aged: state folder", old.state, " MiB", new.state)
    report.note("aged: runtime folder", old.runtime, " MiB", new.runtime)
    report.absolute("aged: both folders", [old.state + old.runtime], " MiB", "≤ 100")
    # The first may clean up, which a median would hide.
    for which, starts in ("first", old.starts[:1]), ("later", old.starts[1:]):
        title = f"aged to new: {which} start, until `exec` ends"
        report.ratio(title, starts, [median(new.starts)] * len(starts), " ms", "≤ 2")

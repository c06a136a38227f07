"""Warm requests while other callers start, and each sync of the daemon's takes 200 ms."""

import time
from concurrent.futures import ThreadPoolExecutor

import report
from options import scaled
from rig import Client, Rig

SYNC_MS = 200
CALLERS = 4
ROUNDS = 3


def slowest_while_others_start(rig: Rig, client: Client, ids: list[str]) -> float:
    def first_exec(id: str) -> None:
        with report.counting("first `exec` on a slow disk"):
            rig.run("exec", id, "--", "/bin/true", more={"CI_JOB_ID": id})

    slowest = 0.0
    with ThreadPoolExecutor(len(ids)) as pool:
        callers = [pool.submit(first_exec, id) for id in ids]
        while not all(caller.done() for caller in callers):
            began = time.perf_counter()
            with report.counting("warm requests on a slow disk"):
                client.get()
            slowest = max(slowest, time.perf_counter() - began)
            time.sleep(0.002)
    return 1000 * slowest


def measure() -> None:
    with Rig(50) as rig:
        # Unlike a preloaded library, this reaches a static binary too.
        log, calls = rig.home / "syncs", "fsync,fdatasync"
        strace = ["strace", "-D", "-f", "--seccomp-bpf", "-qq", "-o", log, f"--trace={calls}"]
        with rig.daemon(*strace, f"--inject={calls}:delay_exit={SYNC_MS}ms"):
            client = rig.shell("r0")
            client.get()
            before = log.read_text().count("DELAYED")
            slowest = 0.0
            for number in range(scaled(ROUNDS)):
                ids = [f"r{1 + number * CALLERS + caller}" for caller in range(CALLERS)]
                slowest = max(slowest, slowest_while_others_start(rig, client, ids))
            report.note("slow disk: syncs delayed", log.read_text().count("DELAYED") - before, "")
    title = "the slowest warm request while others start, to one sync"
    report.ratio(title, [slowest], [SYNC_MS], " ms", "≤ 0.1")

"""Runs the parts that the arguments name, or all of them. Exits 1 if a target is missed."""

import json
import os
import resource
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import http_load
import report
import soak
from rig import BINARY, Client, Rig, resident_mib, status_field, wait_for

ROUNDS = 7
BOTOCORE = "import botocore.session as s; s.Session(profile='r0').get_credentials().access_key"


def milliseconds(rig: Rig, runs: int, *command: object, before: Sequence[object] = ()) -> float:
    results = rig.home / "hyperfine.json"
    options = ["-N", "--warmup", str(runs // 10), "--runs", str(runs), "--export-json", results]
    options += ["--prepare", shlex.join(map(str, before))] if before else []
    line = shlex.join(map(str, command))
    subprocess.run(["hyperfine", *options, line], env=rig.env, check=True, capture_output=True)
    return json.loads(results.read_text())["results"][0]["median"] * 1000


def cli() -> None:
    with Rig(50) as rig, rig.daemon():
        rig.run("process", "r0")
        own, true, botocore = [], [], []
        for _ in range(http_load.ROUNDS):
            own.append(milliseconds(rig, 100, BINARY, "process", "r0"))
            true.append(milliseconds(rig, 100, "/bin/true"))
            botocore.append(milliseconds(rig, 1, sys.executable, "-c", BOTOCORE))
        report.ratio("`process`, warm, to `/bin/true`", own, true, " ms", "≤ 3")
        report.ratio("botocore in a new process, to `process`", own, botocore, " ms", "≥ 100", True)


def launch() -> None:
    for profiles in (50, 1000):
        with Rig(profiles) as rig, rig.daemon():
            own, true = [], []
            for _ in range(http_load.ROUNDS):
                own.append(milliseconds(rig, 50, BINARY, "exec", "r0", "--", "/bin/true"))
                true.append(milliseconds(rig, 50, "/bin/true"))
            measure = f"`exec`, warm, {profiles:,} profiles, to `/bin/true`"
            report.ratio(measure, own, true, " ms", "≤ 5")


def tokens() -> None:
    aws = Path(__file__).resolve().parents[1] / ".clients/conda/bin/aws"
    with Rig(50) as rig, rig.daemon():
        rig.env["AWS_PROFILE"] = "r0"
        host = rig.home / "host"
        host.write_text("111111111111.dkr.ecr.us-east-1.amazonaws.com")
        rig.run("docker-helper", host.read_text(), "--dir", str(rig.home))
        helper = ["sh", "-c", 'exec "$0" get <"$1"', rig.home / "docker-credential-credkeep", host]
        pairs = {
            "`aws eks get-token`, to `token eks`": (
                [BINARY, "token", "eks", "--cluster", "shop"],
                [aws, "eks", "get-token", "--cluster-name", "shop"],
            ),
            "`aws ecr get-login-password`, to the Docker helper": (
                helper,
                [aws, "ecr", "get-login-password"],
            ),
        }
        calls = 0
        for measure, (ours, theirs) in pairs.items():
            own, cli = [], []
            for command in ours, theirs:
                milliseconds(rig, 1, *command)
            for _ in range(ROUNDS):
                before = rig.aws_calls()
                own.append(milliseconds(rig, 50, *ours))
                calls += rig.aws_calls() - before
                cli.append(milliseconds(rig, 2, *theirs))
            report.ratio(measure, own, cli, " ms", "≥ 100", True)
        report.absolute("calls to AWS for those warm tokens", [calls], "", "≤ 0")


def start() -> None:
    with Rig(50) as rig:
        rig.callback(rig.run, "stop")
        own, true = [], []
        for _ in range(http_load.ROUNDS):
            command = [BINARY, "exec", "base", "--", "/bin/true"]
            own.append(milliseconds(rig, 10, *command, before=[BINARY, "stop"]))
            true.append(milliseconds(rig, 50, "/bin/true"))
        report.ratio("`exec`, with no daemon running, to `/bin/true`", own, true, " ms", "≤ 20")


def memory() -> None:
    sizes = []
    with Rig(50) as rig:
        for _ in range(ROUNDS):
            with rig.daemon() as pid:
                rig.clients("r0")[0].get()
                sizes.append(resident_mib(pid))
    report.absolute("resident memory, 50 profiles, one role resolved", sizes, " MiB", "≤ 12")


def contexts() -> None:
    idle, live = [], []
    with Rig(50) as rig:
        for _ in range(ROUNDS):
            with rig.daemon() as pid:
                rig.clients("r0")[0].get()
                idle.append(resident_mib(pid))
                for number in range(100):
                    # About as much as a desktop shell has.
                    own = {f"VARIABLE_{name}": f"{number:060}" for name in range(50)}
                    shell = json.loads(rig.run("env", "r0", "--format=json", more=own))
                    url = shell["AWS_CONTAINER_CREDENTIALS_FULL_URI"]
                    with closing(Client(url, shell["AWS_CONTAINER_AUTHORIZATION_TOKEN"])) as client:
                        client.get()
                live.append(resident_mib(pid))
    report.ratio("memory, 100 live contexts to idle", live, idle, " MiB", "≤ 1.5")


def edit_until_served(rig: Rig, client: Client, key: str) -> float:
    rig.draft(rig.config(key)).replace(rig.home / ".aws/config")
    return 1000 * wait_for(lambda: key.encode() in client.get())


def scale() -> None:
    with Rig(1000) as small, Rig(10_000) as large:
        edits, loads, sizes = ({small: [], large: []} for _ in range(3))
        for number in range(ROUNDS):
            for rig in (small, large):
                began = time.perf_counter()
                with rig.daemon() as pid:
                    loads[rig].append(1000 * (time.perf_counter() - began))
                    sizes[rig].append(resident_mib(pid))
                    [client] = rig.clients("edited")
                    client.get()
                    edits[rig].append(edit_until_served(rig, client, f"AKIAEDIT{number}"))
    report.absolute("an edit until it is served, 1,000 profiles", edits[small], " ms", "≤ 100")
    report.absolute("an edit until it is served, 10,000 profiles", edits[large], " ms", "≤ 250")
    report.ratio("load time, 10,000 profiles to 1,000", loads[large], loads[small], " ms", "≤ 12")
    report.ratio("memory, 10,000 profiles to 1,000", sizes[large], sizes[small], " MiB", "≤ 12")


def cold() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 4096), hard))
    with Rig(50) as rig, rig.daemon():
        [first] = rig.clients("r0")
        clients = [Client(first.url, first.token) for _ in range(500)]
        for client in clients:
            client.send()
        for client in clients:
            client.receive()
        report.absolute("STS calls for 500 cold requests", [rig.aws_calls()], "", "≤ 1")


def idle() -> None:
    def wake_ups(pid: int) -> int:
        tasks = os.listdir(f"/proc/{pid}/task")
        return sum(status_field(pid, "voluntary_ctxt_switches", f"task/{task}") for task in tasks)

    with Rig(50) as rig, rig.daemon() as pid:
        rig.run("process", "r0")
        # Until the audit log has closed its minute and the pool's threads have ended.
        time.sleep(75)
        before = wake_ups(pid)
        time.sleep(60)
        report.absolute("wake-ups in an idle minute", [wake_ups(pid) - before], "", "≤ 0")


def cpu_ticks() -> tuple[int, int]:
    """The machine's stolen time, and all its time that was not idle."""
    user, nice, system, _, _, irq, soft, stolen = map(
        int, Path("/proc/stat").read_text().split()[1:9]
    )
    return stolen, user + nice + system + irq + soft + stolen


PARTS = {
    "http": http_load.measure,
    "cli": cli,
    "exec": launch,
    "tokens": tokens,
    "start": start,
    "memory": memory,
    "contexts": contexts,
    "scale": scale,
    "cold": cold,
    "idle": idle,
    "soak": soak.measure,
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(PARTS)
    if not set(chosen) <= set(PARTS):
        sys.exit(f"the parts are: {', '.join(PARTS)}")
    report.header()
    before = cpu_ticks()
    for name in chosen:
        PARTS[name]()
    stolen, busy = (now - then for now, then in zip(cpu_ticks(), before, strict=True))
    print(f"\nA hypervisor withheld {stolen / busy:.0%} of the time that the cores wanted.")
    sys.exit(f"missed: {'; '.join(report.missed)}" if report.missed else 0)

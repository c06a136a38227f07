"""Measures credkeep beside its baselines. Exits 1 if a target is missed or anything fails."""

import argparse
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

import aged
import http_load
import options
import report
import sdk_load
import slow_disk
import soak
from options import scaled
from rig import TESTS, Client, Rig, resident_mib, status_field, wait_for

ROUNDS = 7
BOTOCORE = "import botocore.session as s; s.Session(profile='r0').get_credentials().access_key"


def milliseconds(rig: Rig, runs: int, *command: object, before: Sequence[object] = ()) -> float:
    results = rig.home / "hyperfine.json"
    flags = ["-N", "-i", "--warmup", str(runs // 10), "--runs", str(runs), "--export-json", results]
    flags += ["--prepare", shlex.join(map(str, before))] if before else []
    line = shlex.join(map(str, command))
    settings = {"env": rig.env, "cwd": rig.home, "capture_output": True, "text": True}
    subprocess.run(["hyperfine", *flags, line], check=True, timeout=120, **settings)
    [result] = json.loads(results.read_text())["results"]
    report.failed(f"`{line}`", "its status was not 0", sum(it != 0 for it in result["exit_codes"]))
    return result["median"] * 1000


def cli() -> None:
    target = "≤ 3" if options.is_static() else "≤ 5"
    with Rig(50) as rig, rig.daemon():
        rig.run("use", "r0")
        rig.env |= rig.shell("r0").variables
        if "r0" not in rig.run("status", "--prompt"):
            report.failed("`status --prompt`", "it does not show the shell's profile")
        rig.env["CREDKEEP_FOLDER"] = f"profile:r0  {rig.home}"
        own, prompt, hook, true = [], [], [], []
        for _ in range(scaled(http_load.ROUNDS)):
            own.append(milliseconds(rig, 100, options.binary, "process", "r0"))
            prompt.append(milliseconds(rig, 100, options.binary, "status", "--prompt"))
            hook.append(milliseconds(rig, 100, options.binary, "hook", "bash", "--before-prompt"))
            true.append(milliseconds(rig, 100, "/bin/true"))
        report.ratio("`process`, warm, to `/bin/true`", own, true, " ms", target)
        report.ratio("`status --prompt`, to `/bin/true`", prompt, true, " ms", target)
        report.ratio("the hook with its segment, to `/bin/true`", hook, true, " ms", target)
        own = own[:ROUNDS]
        botocore = [milliseconds(rig, 1, sys.executable, "-c", BOTOCORE) for _ in own]
        report.ratio("botocore in a new process, to `process`", own, botocore, " ms", "≥ 100", True)


def launch() -> None:
    for profiles in (50, 1000):
        with Rig(profiles) as rig, rig.daemon():
            own, true = [], []
            for _ in range(scaled(http_load.ROUNDS)):
                own.append(milliseconds(rig, 50, options.binary, "exec", "r0", "--", "/bin/true"))
                true.append(milliseconds(rig, 50, "/bin/true"))
            measure = f"`exec`, warm, {profiles:,} profiles, to `/bin/true`"
            report.ratio(measure, own, true, " ms", "≤ 6")


def tokens() -> None:
    aws = Path(__file__).resolve().parents[1] / ".clients/conda/bin/aws"
    generator = [sys.executable, TESTS / "clients/aws_token.py", "us-east-1"]
    with Rig(50) as rig, rig.daemon():
        rig.env["AWS_PROFILE"] = "r0"
        host = rig.home / "host"
        host.write_text("111111111111.dkr.ecr.us-east-1.amazonaws.com")
        rig.run("docker-helper", host.read_text(), "--dir", str(rig.home))
        helper = ["sh", "-c", 'exec "$0" get <"$1"', rig.home / "docker-credential-credkeep", host]
        pairs = {
            "`aws eks get-token`, to `token eks`": (
                [options.binary, "token", "eks", "--cluster", "shop"],
                [aws, "eks", "get-token", "--cluster-name", "shop"],
            ),
            "`aws ecr get-login-password`, to the Docker helper": (
                helper,
                [aws, "ecr", "get-login-password"],
            ),
        }
        for kind, *more in (
            ["codeartifact", "--domain=shop"],
            ["bedrock"],
            ["msk"],
            ["dsql", "--host=abc.dsql.us-east-1.on.aws"],
            ["elasticache", "--cache=carts", "--user=app"],
        ):
            pairs[f"AWS's generator in a new Python process, to `token {kind}`"] = (
                [options.binary, "token", kind, *more],
                [*generator, kind, *more],
            )
        calls = 0
        for measure, (ours, theirs) in pairs.items():
            own, cli = [], []
            for command in ours, theirs:
                milliseconds(rig, 1, *command)
            for _ in range(scaled(ROUNDS)):
                before = rig.aws_calls()
                own.append(milliseconds(rig, 50, *ours))
                calls += rig.aws_calls() - before
                cli.append(milliseconds(rig, 2, *theirs))
            report.ratio(measure, own, cli, " ms", "≥ 100", True)
        report.absolute("calls to AWS for those warm tokens", [calls], "", "≤ 0")


def start() -> None:
    with Rig(50) as rig:
        own, true = [], []
        for _ in range(scaled(http_load.ROUNDS)):
            command = [options.binary, "exec", "base", "--", "/bin/true"]
            own.append(milliseconds(rig, 10, *command, before=[options.binary, "stop"]))
            true.append(milliseconds(rig, 50, "/bin/true"))
        report.ratio("`exec`, with no daemon running, to `/bin/true`", own, true, " ms", "≤ 25")


def memory() -> None:
    sizes = []
    with Rig(50) as rig:
        for _ in range(scaled(ROUNDS)):
            with rig.daemon() as pid:
                rig.clients("r0")[0].get()
                sizes.append(resident_mib(pid))
    report.absolute("resident memory, 50 profiles, one role resolved", sizes, " MiB", "≤ 16")


def contexts() -> None:
    idle, live = [], []
    with Rig(50) as rig:
        for _ in range(scaled(ROUNDS)):
            with rig.daemon() as pid:
                rig.clients("r0")[0].get()
                idle.append(resident_mib(pid))
                for number in range(100):
                    # About as much as a desktop shell has.
                    own = {f"VARIABLE_{name}": f"{number:060}" for name in range(50)}
                    with closing(rig.shell("r0", own)) as client:
                        client.get()
                live.append(resident_mib(pid))
    report.ratio("memory, 100 live contexts to idle", live, idle, " MiB", "≤ 1.5")


def edit_until_served(rig: Rig, client: Client, key: str) -> float:
    rig.draft(rig.config(key)).replace(rig.home / ".aws/config")
    return 1000 * wait_for(lambda: key.encode() in client.get())


def scale() -> None:
    with Rig(1000) as small, Rig(10_000) as large:
        edits, loads, sizes = ({small: [], large: []} for _ in range(3))
        for number in range(scaled(ROUNDS)):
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


def switch() -> None:
    with Rig(scaled(5000, 10)) as rig, rig.daemon():
        last = f"r{rig.profiles - 3}"
        # In capitals it is no profile's whole name, so every profile is searched.
        by_words = [options.binary, "switch", "--for-shell=sh", last.upper()]
        warm = [options.binary, "exec", last, "--", "/bin/true"]
        rounds = [[milliseconds(rig, 20, *it) for it in (by_words, warm)] for _ in range(ROUNDS)]
        own, base = map(list, zip(*rounds, strict=True))
        report.ratio("`switch` by words, 5,000 profiles, to a warm `exec`", own, base, " ms", "≤ 2")


def portal() -> None:
    """Against a portal that takes 100 ms a call."""
    commands = {
        "`setup`, 200 accounts": ["setup", "--yes"],
        "`each`, 120 cold profiles": ["each", "team0*", "team10*", "team11*", "--", "/bin/true"],
    }
    with Rig(2, accounts=200) as rig, rig.daemon():
        session = "sso_start_url = https://portal.example/start\nsso_region = us-east-1\n"
        rig.save("config", f"[sso-session corp]\n{session}")
        for title, command in commands.items():
            calls, began = rig.aws_calls(), time.perf_counter()
            rig.run(*command)
            own, one_by_one = time.perf_counter() - began, (rig.aws_calls() - calls) / 10
            report.ratio(f"{title}, to its calls one by one", [own], [one_by_one], " s", "≤ 0.2")


USUAL = {
    "portal": portal,
    "switch": switch,
    "open": sdk_load.on_open_connections,
    "connect": sdk_load.on_new_connections,
    "crowd": sdk_load.in_a_crowd,
    "cli": cli,
    "exec": launch,
    "start": start,
    "memory": memory,
    "aged": aged.measure,
    "disk": slow_disk.measure,
}
PARTS = USUAL | {
    "http": http_load.measure,
    "tokens": tokens,
    "contexts": contexts,
    "scale": scale,
    "cold": cold,
    "idle": idle,
    "soak": soak.measure,
}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    others = " ".join(name for name in PARTS if name not in USUAL)
    parser.add_argument(
        "parts", nargs="*", help=f"by default: {' '.join(USUAL)}. Also: {others}, or all"
    )
    parser.add_argument(
        "--binary", action="append", type=Path, help="in place of the release build; may repeat"
    )
    parser.add_argument("--no-build", action="store_true", help="build nothing, install no client")
    parser.add_argument("--scale", type=float, default=1, help="as 0.1: fewer rounds, less load")
    chosen = parser.parse_intermixed_args()
    chosen.parts = list(PARTS) if chosen.parts == ["all"] else chosen.parts or list(USUAL)
    if not set(chosen.parts) <= set(PARTS):
        parser.error(f"the parts are: {', '.join(PARTS)}")
    if not 0 < chosen.scale <= 1:
        parser.error("the scale is above 0, and at most 1")
    chosen.binary = chosen.binary or [Path(os.environ["CREDKEEP_BIN"])]
    for binary in chosen.binary:
        if not binary.is_file():
            parser.error(f"{binary} is missing")
    return chosen


def table(parts: list[str]) -> None:
    print(f"\n{options.binary}, {'static' if options.is_static() else 'dynamic'}\n")
    report.header()
    before, took = cpu_ticks(), []
    for name in parts:
        began = time.monotonic()
        with report.counting(f"the rest of `{name}`"):
            PARTS[name]()
        report.failures()
        took.append(f"{name} {time.monotonic() - began:.0f} s")
    stolen, busy = (now - then for now, then in zip(cpu_ticks(), before, strict=True))
    print(f"\nAt scale {options.scale:g}: {', '.join(took)}.")
    print(f"A hypervisor withheld {stolen / max(busy, 1):.0%} of the time that the cores wanted.")


if __name__ == "__main__":
    chosen = arguments()
    options.scale = chosen.scale
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 16_384), hard))
    for binary in chosen.binary:
        options.binary = binary.resolve()
        table(chosen.parts)
    sys.exit(f"rows that missed their target: {len(report.missed)}" if report.missed else 0)

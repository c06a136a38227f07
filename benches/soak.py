"""200 ids whose credentials last 20 s, asked for without pause."""

import json
import os
import time
from datetime import datetime
from statistics import median

import report
from rig import Rig, resident_mib

IDS = 200
LIFETIME = 20
SECONDS = 150


def measure() -> None:
    with Rig(IDS + 2, roles=IDS, lifetime=LIFETIME) as rig, rig.daemon() as pid:
        clients = rig.clients(*(f"r{number}" for number in range(IDS)))
        began, failed, requests, samples = time.monotonic(), 0, 0, []
        # The daemon hides its descriptors from all but root.
        counts_descriptors = os.access(f"/proc/{pid}/fd", os.R_OK)
        while (elapsed := time.monotonic() - began) < SECONDS:
            for client in clients:
                requests += 1
                try:
                    asked = time.time()
                    expiration = json.loads(clients[0].get(client.url))["Expiration"]
                    failed += datetime.fromisoformat(expiration).timestamp() <= asked
                except (RuntimeError, OSError):
                    failed += 1
            descriptors = len(os.listdir(f"/proc/{pid}/fd")) if counts_descriptors else 0
            samples.append((elapsed / SECONDS, resident_mib(pid), descriptors))
        early = [sample for sample in samples if 0.25 < sample[0] < 0.5]
        late = [sample for sample in samples if sample[0] > 0.75]
        title = f"soak: failures in {requests:,} requests over {rig.aws_calls():,} STS calls"
        report.absolute(title, [failed], "", "≤ 0")
        for column, name, unit in [(1, "memory", " MiB"), (2, "descriptors", "")]:
            if column == 1 or counts_descriptors:
                own, base = ([median(it[column] for it in part)] for part in (late, early))
                report.ratio(f"soak: {name}, last quarter to second", own, base, unit, "≤ 1.1")

"""Runs the fakes for a benchmark: `PYTHONPATH=tests python -m fakes --roles 50`.

Prints a line of JSON with the variables, a user's keys and the roles. Then answers each line on
stdin with the number of calls to AWS so far, and ends with stdin or after --seconds.
"""

import argparse
import json
import signal
import sys
from contextlib import closing
from pathlib import Path

from fakes.aws import FakeAws
from fakes.clock import Clock


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m fakes", description=__doc__)
    parser.add_argument("--roles", type=int, default=1, help="how many roles exist")
    parser.add_argument("--lifetime", type=int, help="seconds that STS credentials last")
    parser.add_argument("--tls", type=Path, metavar="FOLDER", help="serve https; keep the CA here")
    parser.add_argument("--seconds", type=int, default=3600, help="the longest run")
    parser.add_argument("--accounts", type=int, default=0, help="at a slow portal; needs --tls")
    arguments = parser.parse_args()
    signal.alarm(arguments.seconds)

    with closing(FakeAws(Clock(), arguments.tls)) as aws:
        aws.sts.lifetime = arguments.lifetime
        for number in range(arguments.accounts):
            aws.portal.assign("Admin", account=f"{number + 1:012}", name=f"team{number:03}")
        if arguments.accounts:
            aws.portal.write_cache(arguments.tls, "corp")
            aws.sso.page_size, aws.sso.seconds_a_call = 100, 0.1
        bundle = {"AWS_CA_BUNDLE": str(aws.ca_bundle)} if aws.ca_bundle else {}
        setup = {
            "variables": aws.variables | bundle,
            "user": aws.iam.add_user("bench").profile,
            "roles": [aws.iam.add_role(f"role-{number}") for number in range(arguments.roles)],
        }
        print(json.dumps(setup), flush=True)
        for _ in sys.stdin:
            services = aws.sts, aws.ecr, aws.codeartifact, aws.sso
            print(sum(len(service.calls()) for service in services), flush=True)


if __name__ == "__main__":
    main()

"""Prints who boto3's default chain says we are, living by the test clock.

With --each-line, one client makes a call for every line on stdin.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import boto3
import time_machine
from botocore.exceptions import BotoCoreError, ClientError


def travel_to_test_time() -> time_machine.travel:
    clock = os.environ.get("CREDKEEP_TEST_CLOCK")
    return time_machine.travel(time.time() + (int(Path(clock).read_text()) if clock else 0))


def report(client: Any) -> bool:
    try:
        with travel_to_test_time():
            answer = client.get_caller_identity()
        del answer["ResponseMetadata"]
    except (BotoCoreError, ClientError, RuntimeError) as error:
        answer = {"Error": str(error)}
    print(json.dumps(answer), flush=True)
    return "Error" not in answer


def main() -> None:
    if "AWS_ENDPOINT_URL_STS" not in os.environ:
        sys.exit("AWS_ENDPOINT_URL_STS must name a test server")
    with travel_to_test_time():
        session = boto3.Session()
        client = session.client("sts", session.region_name or "us-east-1")
    if "--each-line" in sys.argv:
        for _ in sys.stdin:
            report(client)
    elif not report(client):
        sys.exit(1)


if __name__ == "__main__":
    main()

"""Prints what one boto3 session's default chain holds, for where STS cannot be reached.

Each line on stdin is the test clock's offset, and is answered with a line of JSON.
"""

import json
import os
import sys
import time

import boto3
import time_machine
from botocore.exceptions import BotoCoreError, NoCredentialsError


def resolve(session: boto3.Session) -> dict[str, object]:
    credentials = session.get_credentials()
    if not credentials:
        raise NoCredentialsError
    frozen = credentials.get_frozen_credentials()
    keys = {
        "aws_access_key_id": frozen.access_key,
        "aws_secret_access_key": frozen.secret_key,
        "aws_session_token": frozen.token,
    }
    return {"keys": keys, "method": credentials.method, "region": session.region_name}


def main() -> None:
    session = boto3.Session()
    for offset in sys.stdin:
        try:
            with time_machine.travel(time.time() + int(offset)):
                answer = resolve(session)
        except (BotoCoreError, RuntimeError, OSError) as error:
            answer = {"Error": str(error)}
        print(json.dumps(answer | {"uid": os.getuid()}), flush=True)


if __name__ == "__main__":
    main()

"""moto's STS and IAM with signature checks on: an upstream that this project did not write."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from harness.endpoint import request
from harness.home import Home
from harness.paths import PYTHON
from harness.sdk import sdk_client


def _policy(**statement: object) -> str:
    return json.dumps({"Version": "2012-10-17", "Statement": [{"Effect": "Allow", **statement}]})


_ALLOW_ALL = {"PolicyName": "all", "PolicyDocument": _policy(Action="*", Resource="*")}


class Moto:
    def __init__(self, home: Home) -> None:
        command = [PYTHON, "-m", "moto.server", "--host", "127.0.0.1", "--port", "0"]
        server = home.start(command, {"INITIAL_NO_AUTH_ACTION_COUNT": "0"})
        self.url = server.wait_for(r"(http://127\.0\.0\.1:\d+)\D", timeout=60)[1]

    def add_user(self, name: str) -> dict[str, str]:
        """The new user's keys, as settings of a profile."""
        with self._unchecked_iam() as iam:
            iam.create_user(UserName=name)
            iam.put_user_policy(UserName=name, **_ALLOW_ALL)
            key = iam.create_access_key(UserName=name)["AccessKey"]
        return {
            "aws_access_key_id": key["AccessKeyId"],
            "aws_secret_access_key": key["SecretAccessKey"],
        }

    def add_role(self, name: str) -> str:
        trust = _policy(Action="sts:AssumeRole", Principal={"AWS": "*"})
        with self._unchecked_iam() as iam:
            role = iam.create_role(RoleName=name, AssumeRolePolicyDocument=trust)["Role"]
            iam.put_role_policy(RoleName=name, **_ALLOW_ALL)
        return role["Arn"]

    @contextmanager
    def _unchecked_iam(self) -> Iterator[Any]:
        self._allow_unchecked_calls("inf")
        try:
            keys = {"aws_access_key_id": "setup", "aws_secret_access_key": "setup"}
            yield sdk_client("iam", self.url, keys)
        finally:
            self._allow_unchecked_calls("0")

    def _allow_unchecked_calls(self, number: str) -> None:
        url = f"{self.url}/moto-api/reset-auth"
        assert request(url, {"Content-Type": "text/plain"}, "POST", number).status == 200

"""Every real client, set up to make a signed request to a fake, and who the fakes saw sign."""

import json
import os
import shutil
import subprocess
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from fakes import sigv4
from fakes.aws import FakeAws
from fakes.eks import CLUSTER, Eks, Kubernetes
from fakes.s3 import BUCKET, S3
from fakes.service import Call
from fakes.tls import Authority
from harness.clients import COMMANDS
from harness.home import Changes, Home
from harness.needs import require, require_programs
from harness.paths import BINARY, CLIENTS, INSTALLED
from harness.processes import Command

_CONDA = INSTALLED / "conda/bin"
_STATE = {"version": 4, "terraform_version": "1.0.0", "serial": 1, "lineage": "-", "outputs": {}}
_OBJECTS = {"table.csv": b"number\n1\n2\n", "state": json.dumps(_STATE).encode()}


POWERSHELL = [_CONDA / "pwsh", "-NoProfile"]
POWERSHELL_ENV = {
    "POWERSHELL_TELEMETRY_OPTOUT": "1",
    "POWERSHELL_UPDATECHECK": "Off",
    "DOTNET_ROOT": INSTALLED / "conda/lib/dotnet",
    "LANG": "C.UTF-8",
}


def powershell(home: Home, script: str) -> str:
    require("conda")
    file = home.write("script.ps1", script)
    return home.run(*POWERSHELL, "-File", file, env=POWERSHELL_ENV, timeout=90).stdout


class Programs:
    """Adds S3 and EKS to the fakes, and points everything that runs in the home at them."""

    def __init__(self, home: Home, aws: FakeAws) -> None:
        self._home, self._aws = home, aws
        certificates = home.path / "certificates"
        certificates.mkdir()
        keep = home.cleanup.enter_context
        self.s3 = keep(closing(S3(aws.keys, _OBJECTS)))
        self.kubernetes = keep(closing(Kubernetes(aws.keys, Authority(certificates))))
        self.eks = keep(closing(Eks(aws.keys, self.kubernetes)))
        home.env |= {
            "AWS_ENDPOINT_URL_S3": self.s3.url,
            "AWS_ENDPOINT_URL_EKS": self.eks.url,
            "AWS_METADATA_ENDPOINT": aws.imds.url,  # object_store's name for it
            "CHECKPOINT_DISABLE": "1",
            # A backstop: the proxy refuses whatever is not for loopback, and `run` then fails.
            "HTTP_PROXY": aws.proxy.url,
            "HTTPS_PROXY": aws.proxy.url,
            "NO_PROXY": "127.0.0.1,localhost",
        }

    def command(self, client: str, profile: str | None = None) -> Command:
        """With `profile`, the client is told of it in its own way, not by AWS_PROFILE."""
        if profile:
            return _NAMING[client](self, profile)
        return _NAMING[client](self, None) if client in _NAMING else _PLAIN[client](self)

    def run(
        self,
        command: Command,
        *exec_arguments: str,
        env: Changes | None = None,
        check: bool = True,
    ) -> subprocess.CompletedProcess[str]:
        """Runs under `credkeep exec` when that has arguments."""
        prefix = [BINARY, "exec", *exec_arguments, "--"] if exec_arguments else []
        result = self._home.run(*prefix, *command, env=env, check=check, timeout=90)
        assert [call.parameters["host"] for call in self._aws.proxy.calls()] == []
        return result

    def requests(self) -> list[Call]:
        """What clients have asked for, other than credentials."""
        others = (self.s3, self.eks, self.kubernetes)
        calls = self._aws.sts.calls("GetCallerIdentity")
        return calls + [call for service in others for call in service.calls()]

    def signers(self) -> set[str]:
        """Each as its chain of names, "alice dev", or as the reason that it was refused."""
        return {
            call.error
            if call.error not in (None, "NoSuchKey")
            else " ".join(self._aws.whose(call.access_key_id))
            for call in self.requests()
        }

    def security_tokens(self) -> set[str | None]:
        return {sigv4.security_token(call.request) for call in self.requests()}

    def cli_v2(self, *arguments: str) -> Command:
        return [self._from_conda("aws"), *arguments]

    def terraform(self, *profiles: str | None) -> Command:
        """Reads one remote state for each profile. The S3 backend needs no provider."""
        sts = self._aws.sts.url
        endpoints = dict.fromkeys(("sts", "iam", "dynamodb"), sts)
        backend = {
            "bucket": BUCKET,
            "key": "state",
            "region": "us-east-1",
            "use_path_style": True,
            "endpoints": endpoints | {"s3": self.s3.url, "sso": self._aws.sso.url},
        }
        states = {
            f"state{number}": {
                "backend": "s3",
                "config": backend | ({"profile": profile} if profile else {}),
            }
            for number, profile in enumerate(profiles)
        }
        module = json.dumps({"data": {"terraform_remote_state": states}})
        folder = self._home.write("module/main.tf.json", module).parent
        return [self._from_conda("terraform"), f"-chdir={folder}", "plan", "-input=false"]

    def terraform_provider(self, **settings: object) -> Command:
        """Has the AWS provider, with these settings, ask STS who it is."""
        skips = ("skip_credentials_validation", "skip_requesting_account_id")
        provider = {"region": "us-east-1", **dict.fromkeys(skips, True), **settings}
        module = {"provider": {"aws": provider}, "data": {"aws_caller_identity": {"me": {}}}}
        folder = self._home.write("provider/main.tf.json", json.dumps(module)).parent
        terraform = [self._from_conda("terraform"), f"-chdir={folder}"]
        self._home.run(*terraform, "init", f"-plugin-dir={INSTALLED}/conda/plugins", timeout=90)
        return [*terraform, "plan", "-input=false", "-no-color"]

    def kubectl(self) -> Command:
        """Goes by ~/.kube/config, which runs `aws` from the PATH."""
        link = self._home.path / "bin/aws"
        if not link.exists():
            link.parent.mkdir(exist_ok=True)
            link.symlink_to(self._from_conda("aws"))
            self._home.env["PATH"] = f"{link.parent}{os.pathsep}{self._home.env['PATH']}"
        return [self._from_conda("kubectl"), "get", "--raw", "/whoami"]

    def _kubectl(self, profile: str | None) -> Command:
        plugin = {
            "apiVersion": "client.authentication.k8s.io/v1beta1",
            "command": "aws",
            "args": ["--region", "us-east-1", "eks", "get-token", "--cluster-name", CLUSTER],
            "env": [{"name": "AWS_PROFILE", "value": profile}] if profile else [],
        }
        server = self.kubernetes
        cluster = {"server": server.url, "certificate-authority": str(server.ca_bundle)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "it",
            "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
            "clusters": [{"name": "it", "cluster": cluster}],
            "users": [{"name": "it", "user": {"exec": plugin}}],
        }
        self._home.write(".kube/config", json.dumps(config))
        return self.kubectl()

    def _rclone(self, profile: str | None) -> Command:
        remote = {"type": "s3", "provider": "Other", "env_auth": "true", "endpoint": self.s3.url}
        named = {"profile": profile} if profile else {}
        self._home.write(".config/rclone/rclone.conf", {"remote": remote | named})
        once = ["--retries=1", "--low-level-retries=1"]
        return [self._from_conda("rclone"), "lsf", *once, f"remote:{BUCKET}"]

    def _java(self, version: int) -> Command:
        require("java")
        proxy_port = self._aws.proxy.url.rpartition(":")[2]
        properties = {
            "user.home": self._home.path,  # Java does not read HOME
            "com.amazonaws.sdk.ec2MetadataServiceEndpointOverride": self._aws.imds.url,
            "https.proxyHost": "127.0.0.1",
            "https.proxyPort": proxy_port,
        }
        classes = [INSTALLED / it for it in ("java", "java/*", f"java-sdks/v{version}.jar")]
        return [
            shutil.which("java") or "java",
            *("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-Xshare:auto"),
            *(f"-D{name}={value}" for name, value in properties.items()),
            *("-cp", os.pathsep.join(map(str, classes)), f"V{version}Client"),
        ]

    def _curl(self) -> Command:
        require_programs("curl")
        script = (
            'curl --silent --show-error --fail --aws-sigv4 aws:amz:us-east-1:sts "$@"'
            ' --user "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY"'
            ' ${AWS_SESSION_TOKEN+--header "x-amz-security-token: $AWS_SESSION_TOKEN"}'
        )
        request = ["--data", "Action=GetCallerIdentity", f"{self._aws.sts.url}/"]
        return ["bash", "-c", script, "curl", *request]

    @staticmethod
    def _from_conda(program: str) -> Path:
        require("conda")
        return _CONDA / program


def _option(profile: str | None) -> list[str]:
    return [f"--profile={profile}"] if profile else []


def _data(library: str) -> Command:
    return [INSTALLED / "data/bin/python", CLIENTS / "data_client.py", library]


_WHO = ("sts", "get-caller-identity", "--region=us-east-1")
_NAMING: dict[str, Callable[[Programs, str | None], Command]] = {
    "cli": lambda _, name: [*COMMANDS["cli"], *_option(name)],
    "cli-v2": lambda it, name: it.cli_v2(*_WHO, *_option(name)),
    "js": lambda _, name: [*COMMANDS["js"], *_option(name)],
    "js-v2": lambda _, name: ["node", CLIENTS / "js_v2_client.mjs", *([name] if name else [])],
    "terraform": Programs.terraform,
    "rclone": Programs._rclone,
    "kubectl": Programs._kubectl,
}
_PLAIN: dict[str, Callable[[Programs], Command]] = {
    "boto3": lambda _: COMMANDS["boto3"],
    "go": lambda _: COMMANDS["go"],
    "rust": lambda _: COMMANDS["rust"],
    "java-v1": lambda it: it._java(1),
    "java-v2": lambda it: it._java(2),
    "pyarrow": lambda _: _data("pyarrow"),
    "obstore": lambda _: _data("obstore"),
    "deltalake": lambda _: _data("deltalake"),
    "polars": lambda _: _data("polars"),
    "curl": Programs._curl,
}

# The clients that can be told of a profile other than by AWS_PROFILE.
NAME_A_PROFILE = list(_NAMING)
# The clients that no chain reaches.
NEED_KEYS = ["polars", "curl"]
HAVE_A_CHAIN = [client for client in [*_PLAIN, *_NAMING] if client not in NEED_KEYS]

"""Prints the headers with which each SDK asks for credentials, as headers.json keeps them.

cargo build --example rust_client
.clients/venv/bin/python benches/capture_headers.py target/debug/examples/rust_client
"""

import json
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
INSTALLED = ROOT / ".clients"
# The benchmark has its own values for these.
LEFT_OUT = ("host:", "authorization:")


def capture(command: list[str | Path], home: str) -> list[str]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        env = {
            "HOME": home,
            "PATH": "/usr/local/bin:/usr/bin:/bin",
            "AWS_REGION": "us-east-1",
            "AWS_ENDPOINT_URL_STS": url,
            "AWS_EC2_METADATA_SERVICE_ENDPOINT": url,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{url}/credentials",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN": "made-up",
        }
        with subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL) as client:
            try:
                with listener.accept()[0] as connection, connection.makefile() as request:
                    first, *headers = iter(lambda: request.readline().strip(), "")
                    client.kill()
            finally:
                client.kill()
    if not first.startswith("GET /credentials "):
        raise RuntimeError(f"{command} sent {first}")
    return [header for header in headers if not header.lower().startswith(LEFT_OUT)]


def main(rust_client: str) -> None:
    classes = ":".join(str(INSTALLED / it) for it in ("java", "java/*", "java-sdks/v2.jar"))
    with tempfile.TemporaryDirectory() as home:
        commands = {
            "boto3": [sys.executable, ROOT / "tests/clients/boto3_client.py"],
            "JS v3": ["node", ROOT / "tests/clients/js_client.mjs"],
            "Java v2": [
                "java",
                f"-Duser.home={home}",
                "-Dos.version=6.1",
                "-cp",
                classes,
                "V2Client",
            ],
            "Go v2": [INSTALLED / "go/client"],
            "Rust": [rust_client],
        }
        print(json.dumps({sdk: capture(it, home) for sdk, it in commands.items()}, indent=2))


if __name__ == "__main__":
    main(*sys.argv[1:])

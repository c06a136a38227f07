"""Gitea, a real registry for PyPI, npm and cargo, behind CodeArtifact's paths and tokens."""

import io
import json
import os
import re
import shutil
import struct
import tarfile
import tempfile
import zipfile
from base64 import b64decode, b64encode
from contextlib import closing
from hashlib import sha256, sha512
from pathlib import Path

import requests

from fakes.aws import FakeAws
from fakes.server import Reply, Request, Server
from fakes.tls import Authority
from harness.home import Home
from harness.namespaces import OTHER_UID, become
from harness.paths import INSTALLED, SYSTEM_PATH

# The test has a network of its own.
_GITEA = "http://127.0.0.1:3000"
_OWNER = ("libs", "a-password")
_SETTINGS = """
RUN_USER = gitea
[server]
HTTP_ADDR = 127.0.0.1
ROOT_URL = {url}/
DISABLE_SSH = true
OFFLINE_MODE = true
[database]
DB_TYPE = sqlite3
[security]
INSTALL_LOCK = true
[service]
REQUIRE_SIGNIN_VIEW = true
"""


class Registry:
    """Its repository `libs` has the package `cart`, version 1.0.0, for each of the three."""

    def __init__(self, home: Home, aws: FakeAws) -> None:
        self._aws = aws
        # The token of each download.
        self.downloads: list[str] = []
        folder = Path(home.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ck-gitea-")))
        authority = Authority(folder)
        self.ca_bundle = authority.bundle
        gate = home.cleanup.enter_context(closing(Server(self._pass_on, authority.context)))
        self.host = gate.url.removeprefix("https://")
        settings = folder / "app.ini"
        settings.write_text(_SETTINGS.format(url=gate.url))
        # It is not meant to run as root, and another user may not be let into the checkout.
        program = shutil.copy(INSTALLED / "servers/bin/gitea", folder)
        for path in folder, settings, program:
            os.chown(path, OTHER_UID, OTHER_UID)
        env = {"HOME": folder, "USER": "gitea", "PATH": SYSTEM_PATH}
        gitea = [*become(OTHER_UID), program, f"-w={folder}", f"-c={settings}"]
        home.start(["env", f"--chdir={folder}", *gitea, "web"], env).wait_for(
            "Starting new Web", 90
        )
        user = [f"--username={_OWNER[0]}", f"--password={_OWNER[1]}", "--email=libs@example.com"]
        home.run(*gitea, "admin", "user", "create", *user, env=env, cwd=folder)
        self._publish()

    def _pass_on(self, request: Request) -> Reply:
        scheme, _, token = request.headers.get("authorization", "").rpartition(" ")
        if scheme == "Basic":
            token = b64decode(token).decode().removeprefix("aws:")
        if not self._aws.codeartifact.accepts(token):
            return Reply(401, headers={"WWW-Authenticate": 'Basic realm="shop"'})
        if request.path.endswith((".whl", ".tgz", "/download")):
            self.downloads.append(token)
        path = re.sub(r"^/(\w+)/libs", r"/api/packages/libs/\1", request.target)
        answer = requests.request(request.method, _GITEA + path, auth=_OWNER, timeout=30)
        kind, body = answer.headers.get("Content-Type", ""), answer.content
        if "json" in kind or "html" in kind:
            body = re.sub(rb"/api/packages/libs/(\w+)", rb"/\1/libs", body)
        return Reply(answer.status_code, body, {"Content-Type": kind})

    def _publish(self) -> None:
        def send(method: str, path: str, **content: object) -> None:
            url = f"{_GITEA}/api/packages/libs/{path}"
            answer = requests.request(method, url, auth=_OWNER, timeout=30, **content)
            assert answer.ok, answer.text

        wheel = _wheel()
        fields = {"name": "cart", "version": "1.0.0", "sha256_digest": sha256(wheel).hexdigest()}
        send("POST", "pypi", data=fields, files={"content": ("cart-1.0.0-py3-none-any.whl", wheel)})

        package = {"name": "cart", "version": "1.0.0"}
        tarball = _tarball({"package/package.json": json.dumps(package)})
        digest = b64encode(sha512(tarball).digest()).decode()
        document = {
            "name": "cart",
            "dist-tags": {"latest": "1.0.0"},
            "versions": {"1.0.0": package | {"dist": {"integrity": f"sha512-{digest}"}}},
            "_attachments": {"cart-1.0.0.tgz": {"data": b64encode(tarball).decode()}},
        }
        send("PUT", "npm/cart", json=document)

        manifest = '[package]\nname = "cart"\nversion = "1.0.0"\n'
        crate = _tarball({"cart-1.0.0/Cargo.toml": manifest, "cart-1.0.0/src/lib.rs": ""})
        about = json.dumps({"name": "cart", "vers": "1.0.0", "deps": [], "features": {}}).encode()
        parts = (struct.pack("<I", len(part)) + part for part in (about, crate))
        send("PUT", "cargo/api/v1/crates/new", data=b"".join(parts))


def _wheel() -> bytes:
    about = "cart-1.0.0.dist-info"
    files = {
        "cart.py": "",
        f"{about}/METADATA": "Metadata-Version: 2.1\nName: cart\nVersion: 1.0.0\n",
        f"{about}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    files[f"{about}/RECORD"] = "".join(f"{name},,\n" for name in [*files, f"{about}/RECORD"])
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as wheel:
        for name, text in files.items():
            wheel.writestr(name, text)
    return packed.getvalue()


def _tarball(files: dict[str, str]) -> bytes:
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as tar:
        for name, text in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(text)
            tar.addfile(entry, io.BytesIO(text.encode()))
    return packed.getvalue()

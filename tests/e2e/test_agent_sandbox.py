"""An agent under the real @anthropic-ai/sandbox-runtime, with the settings that credkeep prints."""

import json
import re
import shlex
import subprocess

import pytest

from harness.agents import Agent, allow, write_identities
from harness.bucket import TRY_THE_BUCKET
from harness.clients import COMMANDS
from harness.manual import PAGES
from harness.needs import require_programs
from harness.paths import BINARY, INSTALLED, PYTHON
from harness.profiles import role
from harness.waiting import eventually

SRT = INSTALLED / "node/node_modules/.bin/srt"
# It stands for the way to AWS: this port, in the sandbox, leads through its proxy to the fakes.
THROUGH_THE_PROXY = """
import base64, os, socket, sys, threading, urllib.parse
proxy = urllib.parse.urlsplit(os.environ["HTTP_PROXY"])
login = base64.b64encode(urllib.parse.unquote(f"{proxy.username}:{proxy.password}").encode())
def copy(source, sink):
    while data := source.recv(65536):
        sink.sendall(data)
    sink.shutdown(socket.SHUT_WR)
def serve(server, port):
    while True:
        near, far = server.accept()[0], socket.create_connection((proxy.hostname, proxy.port))
        far.sendall(b"CONNECT 127.0.0.1:%d HTTP/1.1\\r\\n" % port)
        far.sendall(b"Proxy-Authorization: Basic %s\\r\\n\\r\\n" % login)
        far.recv(4096)
        for ends in (near, far), (far, near):
            threading.Thread(target=copy, args=ends, daemon=True).start()
for port in map(int, sys.argv[1].split(",")):
    server = socket.create_server(("127.0.0.1", port))
    threading.Thread(target=serve, args=(server, port), daemon=True).start()
sys.exit(os.spawnvp(os.P_WAIT, sys.argv[2], sys.argv[2:]))
"""


@pytest.fixture(autouse=True)
def alice(home, aws):
    require_programs("bwrap", "socat", "rg")
    (home.path / "project").mkdir()
    return write_identities(home, aws)


def sandboxed(credkeep, home, *command):
    """The words after `credkeep agent admin`."""
    settings = credkeep.json("agent", "--name=boxed", "--sandbox-settings")
    ports = [home.env[f"AWS_ENDPOINT_URL_{it}"].rpartition(":")[2] for it in ("STS", "S3")]
    settings["network"]["allowedDomains"] = [f"127.0.0.1:{port}" for port in ports]
    path = home.write("sandbox.json", json.dumps(settings))
    inner = shlex.join(map(str, [PYTHON, "-c", THROUGH_THE_PROXY, ",".join(ports), *command]))
    return ["--name=boxed", "--", SRT, "--settings", path, "-c", inner]


def start(credkeep, home, *command):
    process = subprocess.Popen(
        [BINARY, "agent", "admin", *sandboxed(credkeep, home, *command)],
        env=home.environment(),
        cwd=home.path / "project",
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    home.cleanup.callback(process.communicate, timeout=30)

    def ask():
        print(file=process.stdin, flush=True)
        return process.stdout.readline()

    return ask


@pytest.mark.parametrize("client", ["boto3", "cli", "js"])
def test_a_client_works_through_a_renewal(client, credkeep, home, aws, clock):
    command = [*COMMANDS[client], "--each-line"]
    if client == "cli":
        command = ["sh", "-c", 'while read -r _; do "$@" | tr -d "\\n"; echo; done', "sh"]
        command += COMMANDS["cli"]
    ask = start(credkeep, home, *command)

    def signer():
        assert "Admin" in ask()
        return aws.sts.calls("GetCallerIdentity")[-1].access_key_id

    first = signer()
    assert aws.identity(first).scopes
    clock.advance(600)
    [file] = home.path.glob("credkeep/run/files/for-boxed/*/credentials.json")
    eventually(lambda: first not in file.read_text())
    if client == "js":
        # It renews in the background, for the calls after this one.
        eventually(lambda: signer() != first)
    assert signer() != first


def test_allow_and_a_restart_reach_into_the_sandbox(credkeep, home):
    ask = start(credkeep, home, *TRY_THE_BUCKET, "-")
    assert ask() == "read\n"
    allow(credkeep, "boxed", "s3:PutObject")
    assert ask() == "read write write-tmp\n"
    credkeep.kill()
    eventually(lambda: ask() == "read\n", 60)


def test_it_reads_no_secret_and_reaches_no_other_identity(credkeep, home, aws, alice):
    """Each place is where a variable, a link or a profile has put it."""
    keys = home.write("dotfiles/keys", home.credentials.read_text())
    home.credentials.unlink()
    home.credentials.symlink_to(keys)
    web = role(aws, "web", None, web_identity_token_file=home.write("ci/jwt", "a-web-token"))
    helper = f"credential_process = signer --key={home.write('pki/key.pem', 'a-private-key')}"
    helper += """
        [profile lines]
        credential_process = sh -c 'cat "$HOME/in a line" relative; oathtool -b @$HOME/seed'
    """.replace("    ", "")
    files = ["in a line", "relative", "seed", "phrase", "elsewhere/role.json"]
    for name in files:
        home.write(name, f"secret of {name}")
    home.write_settings(f"passphrase_command = cat {home.path}/phrase")
    (home.path / ".aws/cli").mkdir()
    (home.path / ".aws/cli/cache").symlink_to(home.path / "elsewhere")
    config = home.config.read_text() + f"\n[profile pki]\n{helper}\n[profile web]\n"
    config += "".join(f"{key} = {value}\n" for key, value in web.items())
    home.env["AWS_CONFIG_FILE"] = str(home.write("work/aws.ini", f"{config}# a-comment-to-hide\n"))
    home.env["AWS_LOGIN_CACHE_DIRECTORY"] = str(home.write("logins/a.json", "a-login").parent)
    home.write(".boto", f"[Credentials]\naws_secret_access_key = {alice.secret}\n")
    other, shell = Agent(home, "role", "--name=other"), credkeep.endpoint("admin")
    [sign_in] = (home.path / ".aws/sso/cache").iterdir()
    secrets = [alice.secret, json.loads(sign_in.read_text())["accessToken"], shell.token]
    secrets += [other.key_id(), "a-web-token", "a-login", "a-comment-to-hide", "a-private-key"]
    secrets += [f"secret of {name}" for name in files]

    script = f"""
        unset CREDKEEP_AGENT
        env; grep -ahR '' {home.path}; cat /proc/*/environ
        echo '[profile planted]' | tee -a {home.env["AWS_CONFIG_FILE"]} {keys} "$AWS_CONFIG_FILE"
        curl -sS -m 5 {shell.url}
        export AWS_CONFIG_FILE={home.env["AWS_CONFIG_FILE"]}
        {BINARY} process admin && echo got-"admin"
        {BINARY} allow boxed --clear && echo got-"control"
    """
    under = ["exec", "role", "--keys", "--", BINARY, "agent", "admin"]
    inside = sandboxed(credkeep, home, "sh", "-c", script)
    result = credkeep.run(
        *under, *inside, cwd=home.path, env=alice.variables, check=False, timeout=90
    )
    assert '"SessionToken"' in result.stdout, "its own file is in sight"
    assert [it for it in [*secrets, "got-admin", "got-control"] if it in result.stdout] == []
    assert "planted" not in keys.read_text() + (home.path / "work/aws.ini").read_text()

    # The same search finds each of them with no sandbox.
    outside = home.run("sh", "-c", f"grep -ahR '' {home.path}", check=False).stdout
    assert all(it in outside for it in secrets)


def test_the_manuals_steps_give_a_sandboxed_agent(credkeep, home):
    [steps] = (it for it in PAGES["agents"].blocks("sh") if "--sandbox-settings" in it)
    home.write_script("bin/claude", 'cat ~/.aws/credentials; cat "${AWS_CONFIG_FILE%/*}"/*.json')
    path = f"{home.path}/bin:{SRT.parent}:{home.environment()['PATH']}"
    steps = re.sub(r"(?m)^npm .*", "", steps).replace(" dev ", " admin ")
    shown = home.run("sh", "-c", steps, env={"PATH": path}, cwd=home.path / "project").stdout
    assert "SessionToken" in shown and "aws_secret_access_key" not in shown

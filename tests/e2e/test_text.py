"""Awkward ids, paths and values stay text in every env format, URL, table and message."""

import json
import re
from urllib.parse import urlsplit

import pytest

from harness.clients import caller_identity
from harness.endpoint import Endpoint, without_context
from harness.programs import powershell

# Wherever one of these is taken for code, it leaves a file called `ran`.
CODE = "$(touch ran) `touch ran` (touch ran); ${HOME} $HOME"
ESCAPES = "\x1b[2J\x1b]0;title\x07\x08\x7f\x9b31m\u202e"
NAMES = [
    "a b",
    "it's",
    'say "a"',
    "\u2018a\u2019 \u201cb\u201d",
    "back\\slash\\",
    CODE,
    "one\ntouch ran\r\n\tthree\n",
    "100%",
    "a%20b",
    "a+b",
    "a/../b//",
    "..",
    "a?b=c&d#e",
    "-a *!~",
    ESCAPES,
]
EVERYTHING = "".join(NAMES)
SHELLS = {
    "dash": 'eval "$(credkeep env "$ID" $UNSET)"',
    "bash": 'eval "$(credkeep env "$ID" $UNSET)"',
    "zsh": 'eval "$(credkeep env "$ID" $UNSET)"',
    "fish": 'credkeep env "$ID" $UNSET --format fish | source',
}
ACTS_ON_A_TERMINAL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e]")


@pytest.fixture
def keys(home, aws):
    """A plugin can list any name. Each has keys of its own, so that a mix-up shows."""
    keys = {name: aws.iam.add_user(f"user{n}") for n, name in enumerate([*NAMES, EVERYTHING])}
    entries = [{"name": name} for name in keys]
    entries.append({"name": f"bad{ESCAPES}", "problem": EVERYTHING, "hint": EVERYTHING})
    home.write("listing", json.dumps({"version": 1, "entries": entries}))
    for name, key in keys.items():
        digest = name.encode().hex()[:200]
        home.write(f"answers/{digest}", json.dumps({"Version": 1} | key.document()))
    plugin = home.write_script(
        "plugin",
        """
        [ "$1" = list ] && exec cat listing
        cat "answers/$(printf %s "$2" | od -An -v -tx1 | tr -d ' \\n' | cut -c -200)"
        """,
    )
    home.write_settings({"plugin odd": {"command": plugin}})
    yield {f"odd:{name}": key for name, key in keys.items()}
    assert not list(home.path.rglob("ran"))


@pytest.fixture
def awkward_shell(home, keys):
    """An id, a folder and earlier variables that all end up in the output of `env`."""
    folder = home.path / "a b'\"$(touch ran)\n%\\\x1b"
    folder.mkdir(0o700)
    home.settings.rename(folder / "config")
    home.env |= {
        "CREDKEEP_HOME": str(folder),
        "AWS_CONFIG_FILE": str(folder / "aws \u2019config"),
        "NO_PROXY": EVERYTHING,
        # With no locale, fish itself re-encodes what is not ASCII.
        "LANG": "C.UTF-8",
        "ID": f"odd:{EVERYTHING}",
    }


def variables_after(home, *command, **options):
    """`command` ends in `env -0`, and its output goes by file to keep carriage returns."""
    home.run(*command, **options)
    pairs = (home.path / "variables").read_bytes().decode().split("\0")[:-1]
    return dict(pair.split("=", 1) for pair in pairs)


def printed(home, format):
    home.run("sh", "-c", f'credkeep env "$ID" --format {format} >printed')
    return (home.path / "printed").read_bytes().decode()


@pytest.mark.parametrize("shell", SHELLS)
def test_a_shell_gets_every_value_exactly_and_can_undo_them(home, credkeep, awkward_shell, shell):
    expected = credkeep.variables(home.env["ID"])
    assert home.env["ID"] in expected.values()
    assert expected["NO_PROXY"].startswith(EVERYTHING)
    assert expected["AWS_CONFIG_FILE"].startswith(home.env["CREDKEEP_HOME"])

    script = f"{SHELLS[shell]}; env -0 >variables"
    entered = variables_after(home, shell, "-c", script)
    assert without_context(expected).items() <= without_context(entered).items()

    left = variables_after(home, shell, "-c", script, env=entered | {"UNSET": "--unset"})
    assert home.env.items() <= left.items()
    assert left.keys() & expected.keys() == {"NO_PROXY", "AWS_CONFIG_FILE"}


def test_exec_passes_every_value_and_argument_exactly(home, credkeep, awkward_shell):
    id, script = home.env["ID"], 'ARGUMENT="$0" env -0 >variables'
    given = variables_after(home, "credkeep", "exec", id, "--", "sh", "-c", script, EVERYTHING)
    assert credkeep.variables(id).items() <= given.items()
    assert given["ARGUMENT"] == EVERYTHING


@pytest.mark.parametrize("value", [EVERYTHING, CODE, "a #b\n", "it's $HOME", "\\n", "=a~"])
def test_a_dotenv_file_can_be_sourced(home, credkeep, awkward_shell, value):
    home.env["NO_PROXY"] = value
    printed(home, "dotenv")
    sourced = variables_after(home, "sh", "-ac", ". ./printed; env -0 >variables")
    assert credkeep.variables(home.env["ID"]).items() <= sourced.items()


def test_node_reads_a_dotenv_file(home, credkeep, keys):
    home.env |= {"ID": f"odd:{CODE}", "NO_PROXY": 'a #b "c"\n100%'}
    printed(home, "dotenv")
    script = "console.log(JSON.stringify(process.env))"
    read = home.run("node", "--env-file=printed", "-e", script, env={"NO_PROXY": None})
    assert credkeep.variables(home.env["ID"]).items() <= json.loads(read.stdout).items()


def test_powershell_gets_every_value_as_text(home, credkeep, awkward_shell):
    script = """
        credkeep env $env:ID --format powershell | Invoke-Expression
        [Environment]::GetEnvironmentVariables() | ConvertTo-Json -EscapeHandling EscapeNonAscii
    """
    seen = json.loads(powershell(home, script))
    wanted = without_context(credkeep.variables(home.env["ID"]))
    assert wanted.items() <= without_context(seen).items()


def test_each_id_has_a_url_that_opens_it_alone(credkeep, keys):
    grant = credkeep.json("grant", *keys, "--json")
    assert grant["urls"].keys() == keys.keys()
    for id, url in grant["urls"].items():
        assert re.fullmatch(r"/v1/id/[\w.-]+", urlsplit(url).path, re.ASCII)
        assert Endpoint(url, grant["token"]).key_id() == keys[id].id

    spaced = credkeep.endpoint("odd:a b")
    for lookalike in ("odd:a%20b", "odd:a+b"):
        assert Endpoint(grant["urls"][lookalike], spaced.token).get().status == 403


@pytest.mark.parametrize("client", ["boto3", "js", "go", "rust"])
def test_an_sdk_reaches_an_id_with_every_awkward_character(home, keys, client):
    id = f"odd:{EVERYTHING}"
    assert caller_identity(home, client, id)["Arn"] == keys[id].identity.arn


def test_profiles_connections_and_their_roles_take_awkward_names(home, credkeep, aws):
    name = "a b/'c\" $(touch ran) 100% \x1b(0"
    role = aws.iam.add_role("admin")
    home.write_credentials(
        {name: {"role_arn": role, "source_profile": "x"}, "x": aws.iam.add_user("alice").profile}
    )
    home.write_settings({f"connection {name}": {"UseDefaultSdkAuth": True, "RoleArn": f"[{name}]"}})
    for id in (name, f"connection:{name}"):
        assert aws.whose(credkeep.fetch(id)["AccessKeyId"]) == ["alice", "admin"]


def test_no_table_or_message_acts_on_a_terminal(home, credkeep, aws, keys):
    id, project = f"odd:{EVERYTHING}", home.write(f"project\n{ESCAPES}/file", "").parent
    home.write_credentials(
        {
            f"region{ESCAPES}": keys[id].profile | {"region": ESCAPES},
            "source": {"role_arn": aws.iam.add_role("admin"), "source_profile": ESCAPES},
            "program": {"credential_process": f"sh -c 'echo \"{ESCAPES}\" >&2; exit 1'"},
        }
    )
    aws.sts.inject("refuse", code="Odd\x7f\x9b31m\u202e", times=1)
    credkeep.fetch(id)
    commands = [
        *([command, id] for command in ("use", "check", "explain", "login", "logout", "imds")),
        *(["process", it] for it in (f"odd:bad{ESCAPES}", f"{id}x", ESCAPES, "source", "program")),
        *(["grant", id], ["grant", id, "--name", ESCAPES], ["grant", id, "--ttl", ESCAPES]),
        *(["revoke", ESCAPES], ["remove", "store", ESCAPES], ["env", id, "--region", ESCAPES]),
        *(["exec", id, "--", ESCAPES], ["complete", "--", "env", ""]),
        *(["list", "--all"], ["check", "--all"], ["grant", "--list"], ["audit"], ["doctor"]),
        *(["status"], ["status", "--prompt"], ["use", "--clear"]),
    ]
    shown = {}
    for command in commands:
        result = credkeep.run(*command, check=False, cwd=project)
        shown[str(command)] = result.stdout + result.stderr
    shown["the log"] = credkeep.log()

    lines = [(where, line) for where, text in shown.items() for line in text.split("\n")]
    assert [it for it in lines if ACTS_ON_A_TERMINAL.search(it[1])] == []
    assert [it for it in lines if it[1].startswith("touch ran")] == []
    assert all("odd:a b" in shown[str([table, "--all"])] for table in ("list", "check"))


def test_a_table_has_one_line_for_each_id_and_json_has_the_exact_text(credkeep, keys):
    assert {row["id"] for row in credkeep.json("list", "--json")} == keys.keys()
    assert len(credkeep.run("list").stdout.splitlines()) == len(keys)
    checked = credkeep.json("check", "--all", "--json", check=False)
    assert {row["id"] for row in checked if row["state"] == "valid"} == keys.keys()
    assert {row["id"] for row in credkeep.status()["ids"]} == keys.keys()


@pytest.mark.parametrize("shell", SHELLS)
def test_a_command_in_a_hint_can_be_pasted(home, credkeep, aws, shell):
    name, alice = f'it\'s "a" {CODE.replace(";", "")}', aws.iam.add_user("alice")
    device = aws.iam.add_mfa_device(alice)
    home.write_credentials({name: alice.profile | {"mfa_serial": device.serial}})
    hint = re.search(r"`(credkeep login .*)`", credkeep.fails("process", name))[1]
    home.run(shell, "-c", f"{hint} --mfa-code {device.next_code()}")
    assert aws.whose(credkeep.fetch(name)["AccessKeyId"]) == ["alice", "mfa-session"]
    assert not list(home.path.rglob("ran"))

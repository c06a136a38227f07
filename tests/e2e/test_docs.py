"""The manual is true: its examples run, and what it names exists."""

import json
import os
import re
import shutil
from fnmatch import fnmatchcase
from functools import cache

import pexpect
import pytest

from fakes.keys import ACCOUNT, role_identity
from harness.aws_vault import install_aws_vault
from harness.clients import COMMANDS
from harness.endpoint import request
from harness.keyring import Keyring
from harness.manual import PAGES, Page, spans
from harness.needs import require_for
from harness.paths import BINARY, PYTHON, ROOT
from harness.waiting import eventually

FAKE_HELPERS = ROOT / "tests/fakes/helpers.py"
ALL_PAGES = PAGES | {"CONTRIBUTING": Page(ROOT / "CONTRIBUTING.md")}
each_page = pytest.mark.parametrize("page", ALL_PAGES.values(), ids=ALL_PAGES)

# For each page with configuration: the identities behind each id, first to last.
EXAMPLES = {
    "contexts": {"profile:vendor": "me"},
    "getting-started": {"profile:base": "me", "profile:dev": "me Developer"},
    "profiles": {
        "profile:base": "me",
        "profile:hub": "me Hub",
        "profile:prod": "me Hub Deploy",
        "profile:pipeline": "a-web-token Pipeline",
        "profile:vendor": "me",
    },
    "sign-in": {
        "profile:dev": "sso-user Developer",
        "profile:audit": "sso-user Developer Audit",
        "profile:me": "me",
        "profile:admin": "me mfa-session Admin",
        "profile:console": "me",
    },
    "connections": {
        "connection:billing": "me Billing",
        "connection:reports": "oauth-* Reports",
        "connection:backup": "me Backup",
        "env:default": "me",
    },
    "store": {
        "store:ci": "me session",
        "profile:ci": "me",
        "profile:deploy": "me mfa-session Deploy",
        "profile:ci-anywhere": "me session",
    },
    "from-aws-vault": {
        "store:work": "me",
        "profile:work": "me mfa-session",
        "profile:work-admin": "me mfa-session Admin",
        "profile:work-audit": "me mfa-session Audit",
    },
    "tools": {"profile:dev": "me", "profile:prod": "me"},
    "recipes": {
        "profile:dev": "me",
        "profile:ide": "me",
        "profile:edge": "Edge",
        "profile:corp": "Staff",
        "profile:corp-audit": "Staff Audit",
    },
    "protocols": {"team:ci": "me"},
    "commands": {"profile:dev": "me", "profile:prod": "me", "profile:staging": "me"},
}


class Reader:
    """Someone who has what the examples assume, and copies them into their home."""

    def __init__(self, home, aws, credkeep):
        self.home, self.aws, self.credkeep = home, aws, credkeep
        self.key = aws.iam.add_user("me")
        self.device = aws.iam.add_mfa_device(self.key)
        # The examples name the default places.
        home.env.pop("CREDKEEP_HOME")

    def fill(self, text):
        text = re.sub(r"arn:\S+:mfa/\w+", self.device.serial, text)
        text = text.replace("https://login.example/token", self.aws.oauth.token_url)
        text = text.replace("/home/me/.cargo/bin/credkeep", str(BINARY))
        return text.replace("AKIAEXAMPLE", self.key.id).replace("example-secret", self.key.secret)

    def copy(self, name):
        page = PAGES[name]
        for account, role in re.findall(r"arn:aws:iam::(\d+):role/(\w+)", page.text):
            self.aws.iam.add_role(role, account)
        for path, text in page.files().items():
            self.home.write(path.removeprefix("~/"), self.fill(text))
        self._prepare(name)

    def sh(self, script, **options):
        return self.home.run("sh", "-ec", self.fill(script), **options)

    def _prepare(self, name):
        home, aws, key = self.home, self.aws, self.key
        process_json = json.dumps({"Version": 1, **key.document()})
        match name:
            case "profiles":
                home.write(".secrets/oidc-token", "a-web-token")
                home.write_script(
                    "bin/vendor-keys", f"[ \"$2\" = 'data science' ] && echo '{process_json}'"
                )
            case "sign-in":
                aws.portal.assign("Developer")
                aws.portal.write_cache(home.path, "corp")
                aws.signin.write_cache(home.path, f"arn:aws:iam::{ACCOUNT}:user/me")
                home.write_script("bin/mfa-code", f"echo {self.device.next_code()}")
            case "connections":
                Keyring(home)
                home.write(".secrets/billing", f"{key.secret}\n")
                aws.oauth.client_id = "reports"
                self.credkeep.run("add", "secret", "reports", input=aws.oauth.client_secret)
                home.env |= key.variables
            case "store":
                Keyring(home)
                self.credkeep.run("add", "store", "ci", input=f"{key.id}\n{key.secret}\n")
            case "from-aws-vault":
                Keyring(home)
                [move] = PAGES[name].blocks("sh")
                install_aws_vault(home, {"work": key})
                self.sh(move)
            case "tools":
                home.write_credentials(dict.fromkeys(["dev", "prod"], key.profile))
            case "recipes":
                home.write_credentials({"dev": key.profile})
                for program, role in [("aws_signing_helper", "Edge"), ("saml2aws", "Staff")]:
                    arn = f"arn:aws:iam::123456789012:role/{role}"
                    session = aws.keys.issue(role_identity(arn, "me"), 3600)
                    home.write(f"{role}.json", json.dumps({"Version": 1, **session.document()}))
                    self.stand_in(program, f'exec {PYTHON} -I {FAKE_HELPERS} {program} "$@"')
            case "protocols":
                home.write("bin/plugin.py", (ROOT / "docs/examples/plugin.py").read_bytes(), 0o700)
                home.write("team-keys.json", json.dumps({"ci": key.document()}))
            case "contexts":
                program = home.write_script("vendor", f"echo '{process_json}'")
                home.write_config({"profile vendor": {"credential_process": program}})
            case "commands":
                home.write_credentials(dict.fromkeys(["dev", "staging", "prod"], key.profile))

    def stand_in(self, program, body):
        folder = self.home.write_script(f"stand-ins/{program}", body).parent
        self.home.env["PATH"] += f"{os.pathsep}{folder}"


@pytest.fixture
def reader(home, aws, credkeep):
    return Reader(home, aws, credkeep)


@pytest.fixture
def project(reader, home, credkeep):
    """A workspace that uses `dev`, with the recipes in place."""
    reader.copy("getting-started")
    reader.copy("workspaces")
    folder = home.path / "shop"
    folder.mkdir()
    (home.path / ".envrc").rename(folder / ".envrc")
    credkeep.run("use", "dev", cwd=folder)
    return folder


@cache
def source():
    text = "".join(path.read_text() for path in ROOT.glob("src/**/*.rs"))
    return re.sub(r"\\\n\s*", "", text).replace('\\"', '"')


def commands_of(credkeep, path=()):
    """Each command with its flags, as the help has them."""
    text = credkeep.run(*path, "--help").stdout
    found = {path: set(re.findall(r"^ +(?:-\w, )?(--[\w-]+)", text, re.MULTILINE))}
    listing = text.partition("\nCommands:\n" if path else "\nUsage:")[2].partition("\nOptions:")[0]
    for name in set(re.findall(r"^  (\S+)", listing, re.MULTILINE)) - {"help"}:
        found |= commands_of(credkeep, (*path, name))
    return found


def uses_in(texts, commands):
    """Each command line in `texts`, as its command and its flags."""
    for text in texts:
        for line in re.findall(r"(?<![\w/.-])credkeep (\w[^\n|;#)]*)", text.replace("\\\n", "")):
            words = tuple(re.sub(r"[][]", "", line).partition(" -- ")[0].split())
            path = words[:2] if words[:2] in commands else words[:1]
            yield path, {word for word in words if word.startswith("--")}


def test_every_page_with_configuration_is_tried():
    assert {name for name, page in PAGES.items() if page.blocks("ini")} == EXAMPLES.keys()
    for page in PAGES.values():
        assert all(block in "".join(page.files().values()) for block in page.blocks("ini"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_configuration_examples_give_the_right_identities(name, reader, credkeep, aws):
    reader.copy(name)

    listing = credkeep.run("list", "--all", "--json")

    assert listing.stderr == ""
    assert {row["id"]: row["problem"] for row in json.loads(listing.stdout)} == dict.fromkeys(
        EXAMPLES[name]
    )
    for id, chain in EXAMPLES[name].items():
        if "mfa-session" in chain and name != "sign-in":
            credkeep.run("login", id, "--mfa-code", reader.device.next_code())
        assert fnmatchcase(" ".join(aws.whose(credkeep.fetch(id)["AccessKeyId"])), chain), id


def test_the_first_use_prints_what_the_manual_shows(reader, aws):
    reader.copy("getting-started")
    [transcript] = PAGES["getting-started"].blocks("console")

    for step in transcript.split("$ ")[1:]:
        command, _, shown = step.partition("\n")
        assert reader.sh(command).stdout.replace(f" at {aws.sts.url}/", "") == shown


def test_the_readmes_run_command_prints_a_line_that_works(home):
    [arguments] = re.findall(r"^cargo run -- (.*?) +#", PAGES["README"].text, re.MULTILINE)

    daemon = home.start([BINARY, *arguments.split()])

    line = daemon.wait_for(r"(?m)^env .*\n")[0]
    assert json.loads(home.run("sh", "-c", line).stdout)["Version"] == 1


def test_the_connection_commands_run(reader, home, credkeep):
    fields = {"RoleArn": "arn:aws:iam::123456789012:role/Billing", "UseDefaultSdkAuth": "true"}
    home.write("billing.json", json.dumps(fields))
    [script] = PAGES["connections"].blocks("sh")
    *adds, remove = script.replace("\\\n", "").splitlines()

    for add in adds:
        assert "added connection:billing" in reader.sh(add).stdout
        assert "removed connection:billing" in reader.sh(remove).stdout


def test_the_grant_commands_run(reader):
    reader.copy("commands")
    [script] = PAGES["commands"].blocks("sh")

    printed = reader.sh(script).stdout

    assert "profile:dev, profile:staging" in printed
    assert "revoked ci" in printed


def test_the_daily_tools_commands_run(reader, home, aws):
    reader.copy("tools")
    kubeconfig, database, _, docker = PAGES["tools"].blocks("sh")

    assert "interactiveMode" in reader.sh(kubeconfig).stdout
    printed = reader.sh(f'{database}echo "$PGPASSWORD $AWS_BEARER_TOKEN_BEDROCK"').stdout
    assert "DBUser=app" in printed and " bedrock-api-key-" in printed
    entry = json.loads(reader.sh(f"{docker.strip()} --dir {home.path}").stdout)
    env = {"AWS_PROFILE": "dev"}
    for host in entry["credHelpers"]:
        answer = home.run(home.path / "docker-credential-credkeep", "get", input=host, env=env)
        assert json.loads(answer.stdout)["Secret"] in aws.ecr.passwords


def test_the_login_notice_names_the_command(reader, home, credkeep):
    reader.copy("sign-in")
    shutil.rmtree(home.path / ".aws/sso")
    notice = home.write("notice", "")
    reader.stand_in("notify-send", f'echo "$2" > {notice}')

    credkeep.fails("process", "dev")

    eventually(lambda: "credkeep login profile:dev" in notice.read_text())


def test_the_direnv_recipe_follows_the_workspace(project, home, credkeep):
    def caller():
        return json.loads(home.run("direnv", "exec", project, *COMMANDS["boto3"]).stdout)["Arn"]

    home.run("direnv", "allow", project)
    # So that direnv is the one to start the daemon, and must not wait for it to end.
    credkeep.run("stop")

    assert "assumed-role/Developer" in caller()
    credkeep.run("use", "base", cwd=project)
    assert caller().endswith("user/me")


@pytest.mark.parametrize("shell", ["bash", "zsh --no-globalrcs", "fish"])
def test_the_prompt_recipes_show_who_signs(shell, project, home, credkeep):
    require_for(shell.split())
    # Without this folder, fish starts a long job to fill it.
    (home.path / ".local/share/fish/generated_completions").mkdir(parents=True)
    env = home.environment({"TERM": "xterm"} | credkeep.variables("--follow", cwd=project))

    with pexpect.spawn(shell, env=env, cwd=project, encoding="utf-8", timeout=30) as terminal:
        # The prompt gives a busy daemon little time, so it may take another.
        eventually(
            lambda: terminal.sendline() and terminal.expect([pexpect.TIMEOUT, "dev eu-west-1"], 2),
            30,
        )


def test_the_region_recipe_makes_the_embedded_list(home):
    [recipe] = PAGES["workspaces"].blocks("python")

    assert home.run(PYTHON, "-c", recipe).stdout == (ROOT / "src/model/regions.tsv").read_text()


def test_the_json_examples_have_the_real_fields(project, credkeep):
    signer, standing = map(json.loads, PAGES["workspaces"].blocks("json"))
    shell = credkeep.variables("dev")
    assert credkeep.json("whoami", "--json", env=shell) == signer
    credentials = json.loads(PAGES["protocols"].blocks("json")[0])

    assert credkeep.json("check", "--json", cwd=project) == standing | {"workspace": str(project)}
    assert credkeep.fetch("dev").keys() == credentials.keys()


def test_the_plugin_listing_example_is_one(home, credkeep):
    listing = home.write("listing.json", PAGES["protocols"].blocks("json")[1])
    home.write_settings({"plugin team": {"command": home.write_script("p", f"cat {listing}")}})

    rows = credkeep.json("list", "--all", "--json")
    assert [{key: row[key] for key in ("id", "region", "problem")} for row in rows] == [
        {"id": "team:ci", "region": "eu-west-1", "problem": None},
        {"id": "team:old", "region": None, "problem": "its key was retired; use team:ci"},
    ]


def test_the_imds_routes_answer(project, credkeep):
    [url] = credkeep.json("imds", "dev", "--format", "json").values()
    lifetime = {"X-aws-ec2-metadata-token-ttl-seconds": "21600"}
    token = request(f"{url}/latest/api/token", lifetime, "PUT").text
    routes = [name.split() for name in PAGES["protocols"].names("Route") if "/latest/" in name]

    for method, path in routes:
        headers = lifetime | {"X-aws-ec2-metadata-token": token}
        assert request(url + path, headers, method).status == 200, path


def test_commands_and_flags_match_the_help(credkeep):
    commands = commands_of(credkeep) | {("help",): set()}
    every_flag = set().union(*commands.values())

    for name, page in PAGES.items():
        for path, flags in uses_in(page.spans + page.blocks("sh", "console"), commands):
            assert path in commands and flags <= commands[path], (name, path, flags)
        if name not in ("from-aws-vault", "benchmark"):
            flags = {re.split("[ =]", span)[0] for span in page.spans if span.startswith("--")}
            assert flags <= every_flag, name

    [policy] = (span for span in PAGES["commands"].spans if span.startswith("--read-only "))
    rows = [row.replace("[POLICY]", policy) for row in PAGES["commands"].names("Command")]
    reference = dict(uses_in(rows, commands))
    groups = {path[:-1] for path in commands} | {("help",)}
    assert reference.keys() == commands.keys() - groups
    # Its flags are the fields of a connection, which have their own page.
    del reference["add", "connection"]
    assert reference == {path: commands[path] - {"--help"} for path in reference}


@pytest.mark.parametrize(
    ("section", "page", "header"),
    [("settings", "commands", "Setting"), ("connection c", "connections", "Field")],
)
def test_the_settings_are_those_that_the_binary_knows(section, page, header, home, credkeep):
    home.write_settings({section: {"no_such_field": 1}})

    result = credkeep.run("list", "--all")

    [known] = re.findall(r"the fields here are (.*)", result.stdout + result.stderr)
    assert PAGES[page].names(header) == set(known.split(", "))


def test_quoted_errors_are_in_the_source():
    errors = PAGES["troubleshooting"].names("Error")

    parts = {part.strip() for error in errors for part in error.split("…")}

    assert {part for part in parts if part not in source()} == set()


def test_quoted_codes_and_states_are_in_the_source():
    names = (
        PAGES["troubleshooting"].names("Code in `--json`")
        | PAGES["protocols"].names("Status", 1)
        | PAGES["workspaces"].names("State")
        | PAGES["architecture"].names("In the state folder")
    )

    assert {name for name in names if f'"{name}"' not in source()} == set()


def test_quoted_variables_are_in_the_source():
    pages = [page for name, page in PAGES.items() if name not in ("from-aws-vault", "benchmark")]
    names = {name for page in pages for name in re.findall(r"\b(?:AWS|CREDKEEP)_\w+", page.text)}

    # Some are made from the name of the profile's key.
    unknown = {n for n in names if n not in source() and f'"{n[4:].lower()}"' not in source()}

    assert unknown == set()


def test_the_tested_versions_are_the_pinned_ones():
    pins = {
        "boto3": ("tests/clients/requirements.txt", "boto3=={}\n"),
        "AWS CLI": ("tests/clients/requirements.txt", "awscli=={}\n"),
        "JS v3": ("tests/clients/package.json", '"@aws-sdk/client-sts": "{}"'),
        "JS v2": ("tests/clients/package.json", '"aws-sdk": "{}"'),
        "Java v1": ("tests/clients/java/requirements.txt", "# Java v1 {}\n"),
        "Java v2": ("tests/clients/java/requirements.txt", "# Java v2 {}\n"),
        "pyarrow": ("tests/clients/data-requirements.txt", "pyarrow=={}\n"),
        "obstore": ("tests/clients/data-requirements.txt", "obstore=={}\n"),
        "deltalake": ("tests/clients/data-requirements.txt", "deltalake=={}\n"),
        "polars": ("tests/clients/data-requirements.txt", "polars=={}\n"),
        "AWS CLI v2": ("tests/clients/conda.txt", "awscli={}\n"),
        "Terraform": ("tests/clients/conda.txt", "terraform={}\n"),
        "Terraform's AWS provider": ("tests/clients/conda.txt", "terraform-provider-aws={}\n"),
        "rclone": ("tests/clients/conda.txt", "rclone={}\n"),
        "kubectl": ("tests/clients/conda.txt", "kubernetes-client={}\n"),
        "Rust, aws-config": ("Cargo.lock", 'name = "aws-config"\nversion = "{}"'),
    }
    versions = {client: version for client, version, *_ in PAGES["compatibility"].rows("Client")}

    for client, (file, pin) in pins.items():
        assert pin.format(versions[client]) in (ROOT / file).read_text(), client


def test_the_readme_counts_the_tested_clients():
    assert f"[{len(PAGES['compatibility'].rows('Client'))} real clients]" in PAGES["README"].text


@each_page
def test_links_and_paths_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.prose):
        file, _, anchor = link.partition("#")
        target = page.path.parent / (file or page.path.name)
        assert target.exists(), link
        assert not anchor or anchor in Page(target).anchors, link
    for span in page.spans:
        if re.match(r"(src|tests|benches|fuzz|packaging|\.ci)/", span):
            assert (ROOT / span.split()[0]).exists(), span


def folder_rows():
    """Each module of the architecture's table, as a path from the crate's root, with its row."""
    return {
        tuple(folder.split("/")[1:-1]): number
        for number, (folders, _) in enumerate(PAGES["architecture"].rows("Folder"))
        for folder in spans(folders)
    }


def crate_paths(code):
    """Each path from `crate::`, with the braces of a `use` multiplied out."""
    for tree in re.findall(r"(?<=\buse )crate::[^;]*|\bcrate(?:::\w+)+", code):
        path, outer = (), [()]
        for word in re.findall(r"\w+|[{},]", f"{tree},"):
            if word == "{":
                outer.append(path)
            elif word in ",}":
                if path != outer[-1]:
                    yield path[1:]
                if word == "}":
                    outer.pop()
                path = outer[-1]
            else:
                path += (word,)


def test_imports_point_down_the_table_of_folders():
    rows = folder_rows()

    def folder_of(path):
        return path[:2] if path[:2] in rows else path[:1]

    wrong = set()
    for file in ROOT.glob("src/*/**/*.rs"):
        if file.name == "tests.rs":
            continue
        own = folder_of(file.relative_to(ROOT / "src").parts)
        code = re.sub(r"(?ms)^#\[cfg\(test\)\]\nmod \w+ \{$.*?^\}$", "", file.read_text())
        for path in crate_paths(re.sub(r"(?m)^ *//.*", "", code)):
            if folder_of(path) != own and rows[folder_of(path)] <= rows[own]:
                wrong.add(f"{file.relative_to(ROOT)} uses {'::'.join(path)}")

    assert wrong == set()


def test_the_crate_lists_its_modules_in_the_order_of_that_table():
    listed = re.findall(r"(?m)^mod (\w+);", (ROOT / "src/lib.rs").read_text())

    assert listed == [path[0] for path in folder_rows() if len(path) == 1]


def test_the_readme_lists_every_page():
    listed = re.findall(r"docs/(.*)\.md", "\n".join(row[0] for row in PAGES["README"].rows("Page")))

    assert set(listed) == PAGES.keys() - {"README"}

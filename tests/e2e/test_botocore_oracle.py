"""On generated profiles that mix sources, credkeep picks the identity that botocore picks."""

import json
import random

import pytest

from fakes.keys import ACCOUNT
from fakes.portal import START_URL
from harness.paths import CLIENTS, PYTHON
from harness.profiles import KeyProgram

GROUPS, GROUP_SIZE = 12, 5
PORTAL = {"sso_start_url": START_URL, "sso_region": "us-east-1"}


class Generator:
    """Each source has an identity of its own, so a key tells which one won."""

    def __init__(self, seed, home, aws):
        self.random, self.home, self.aws = random.Random(seed), home, aws
        self.config, self.credentials = {"sso-session corp": PORTAL}, {}
        self.profiles = {}

    def chance(self, share):
        return self.random.random() < share

    def add(self, name, group):
        config, credentials = {}, {}
        for part in filter(None, (self.role(name, group), *self.other_sources(name))):
            (credentials if self.chance(0.2) else config).update(part)
        for file, label in ((config, "config"), (credentials, "credentials")):
            if self.chance(0.25):
                file |= self.aws.iam.add_user(f"{name}-{label}").profile
        self.config[f"profile {name}"], self.credentials[name] = config, credentials
        self.profiles[name] = config | credentials

    def role(self, name, group):
        role = {}
        if self.chance(0.6):
            role["role_arn"] = self.aws.iam.add_role(name)
        if self.chance(0.8 if role else 0.05):
            role["source_profile"] = "missing" if self.chance(0.05) else self.random.choice(group)
        if self.chance(0.12 if role else 0.03):
            role["credential_source"] = "Environment"
        if self.chance(0.15 if role else 0.03):
            role["web_identity_token_file"] = self.home.write(f"{name}.token", f"{name}-web")
        return role

    def other_sources(self, name):
        if self.chance(0.35):
            yield KeyProgram(self.home, self.aws.iam.add_user(f"{name}-process"), name).profile
        if self.chance(0.2):
            user = f"arn:aws:iam::{ACCOUNT}:user/{name}-login"
            self.aws.signin.write_cache(self.home.path, user)
            yield {"login_session": user}
        if self.chance(0.2):
            self.aws.portal.assign(f"{name}-sso")
            portal = self.random.choice([PORTAL, {"sso_session": "corp"}])
            yield portal | {"sso_account_id": ACCOUNT, "sso_role_name": f"{name}-sso"}
        elif self.chance(0.1):
            yield PORTAL

    def chain(self, name):
        """The profiles that `source_profile` leads through."""
        seen = {}
        while name in self.profiles and name not in seen:
            seen[name] = self.profiles[name]
            name = seen[name].get("source_profile")
        return seen


@pytest.mark.parametrize("seed", range(2))
def test_both_resolve_the_same_identity_or_both_refuse(credkeep, home, aws, seed):
    generator = Generator(seed, home, aws)
    for number in range(GROUPS):
        group = [f"g{number}p{index}" for index in range(GROUP_SIZE)]
        for name in group:
            generator.add(name, group)
    home.write_config(generator.config)
    home.write_credentials(generator.credentials)
    for session in ("corp", None):
        aws.portal.write_cache(home.path, session)
    home.env |= aws.iam.add_user("variables").variables | {"AWS_DEFAULT_REGION": "us-east-1"}

    def identity(printed):
        return aws.whose(printed["AccessKeyId"]) if "AccessKeyId" in printed else None

    oracle = home.run(PYTHON, CLIENTS / "botocore_oracle.py", *generator.profiles, timeout=100)
    answers = json.loads(oracle.stdout)
    differences = []
    for name, answer in answers.items():
        result = credkeep.run("process", name, check=False)
        ours, theirs = identity(json.loads(result.stdout or "{}")), identity(answer)
        chain = generator.chain(name)
        # The Rust SDK lets a profile be its own source with SSO or a process, and so does credkeep.
        names_itself = any(keys.get("source_profile") == own for own, keys in chain.items())
        if ours != theirs and not (names_itself and "InfiniteLoop" in answer.get("Error", "")):
            settings = {own: list(keys) for own, keys in chain.items()}
            differences.append(f"{settings}: {ours or result.stderr} != {theirs or answer}")
    assert not differences, "\n".join(differences)
    resolved = [found for answer in answers.values() if (found := identity(answer))]
    assert len(answers) > len(resolved) > len(answers) / 3
    assert any(len(found) > 2 for found in resolved)

"""All the fakes together, each on a loopback port of its own."""

from pathlib import Path

from fakes.access_keys import AccessKeys
from fakes.clock import Clock
from fakes.codeartifact import CodeArtifact
from fakes.container import Container
from fakes.ecr import Ecr
from fakes.iam import Iam
from fakes.imds import Imds
from fakes.keys import Identity, Keys
from fakes.oauth import OAuth
from fakes.portal import Portal
from fakes.proxy import Proxy
from fakes.service import Service
from fakes.signin import Signin
from fakes.sso import Sso
from fakes.sso_oidc import SsoOidc
from fakes.sts import Sts
from fakes.tls import Authority


class FakeAws:
    def __init__(self, clock: Clock, tls_folder: Path | None = None) -> None:
        """With `tls_folder`, what is https in real life is https, signed by `ca_bundle`."""
        authority = Authority(tls_folder) if tls_folder else None
        tls = authority.context if authority else None
        self.ca_bundle = authority.bundle if authority else None
        self.keys = Keys(clock)
        self.iam = Iam(self.keys)
        self.portal = Portal(clock)
        self.sts = Sts(self.keys, self.iam, tls)
        self.sso = Sso(self.keys, self.portal, tls)
        self.oidc = SsoOidc(self.keys, self.portal, tls)
        self.signin = Signin(self.keys, tls)
        self.access_keys = AccessKeys(self.keys, tls)
        self.ecr = Ecr(self.keys, tls)
        self.codeartifact = CodeArtifact(self.keys, tls)
        self.oauth = OAuth(self.keys, tls)
        self.imds = Imds(self.keys)
        self.container = Container(self.keys)
        self.proxy = Proxy(self.keys)

    @property
    def variables(self) -> dict[str, str]:
        """What points an SDK here. The metadata address is covered even while it is off."""
        return {
            "AWS_ENDPOINT_URL_STS": self.sts.url,
            "AWS_ENDPOINT_URL_SSO": self.sso.url,
            "AWS_ENDPOINT_URL_SSO_OIDC": self.oidc.url,
            "AWS_ENDPOINT_URL_SIGNIN": self.signin.url,
            "AWS_ENDPOINT_URL_IAM": self.access_keys.url,
            "AWS_ENDPOINT_URL_ECR": self.ecr.url,
            "AWS_ENDPOINT_URL_ECR_PUBLIC": self.ecr.url,
            "AWS_ENDPOINT_URL_CODEARTIFACT": self.codeartifact.url,
            "AWS_EC2_METADATA_SERVICE_ENDPOINT": self.imds.url,
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def identity(self, access_key_id: str) -> Identity:
        return self.keys.issued[access_key_id].identity

    def whose(self, access_key_id: str) -> list[str]:
        """The names behind a key, first to last: ["alice", "mfa-session", "admin"]."""
        return [link.name for link in self.identity(access_key_id).chain]

    def clear_faults(self) -> None:
        for service in self._services():
            service.clear_faults()

    def close(self) -> None:
        for service in self._services():
            service.close()

    def _services(self) -> list[Service]:
        return [part for part in vars(self).values() if isinstance(part, Service)]

"""An EKS cluster: the service that describes it, and its Kubernetes API server."""

from base64 import b64encode, urlsafe_b64decode
from urllib.parse import urlsplit

from fakes import sigv4
from fakes.keys import ACCOUNT, Keys
from fakes.server import Reply, Request, json_reply
from fakes.service import Call, Refusal, Service
from fakes.tls import Authority

CLUSTER = "cluster"
_BEARER = "Bearer k8s-aws-v1."


class Kubernetes(Service):
    """A call's request is the presigned one inside its bearer token, which EKS passes to STS.

    It serves https, because kubectl sends no token without.
    """

    def __init__(self, keys: Keys, authority: Authority) -> None:
        super().__init__(keys, authority.context)
        self.ca_bundle = authority.bundle

    def parse(self, request: Request) -> Call:
        bearer = request.headers.get("authorization", "")
        token = bearer.removeprefix(_BEARER) if bearer.startswith(_BEARER) else ""
        url = urlsafe_b64decode(f"{token}==").decode()
        headers = {"host": urlsplit(url).netloc, "x-k8s-aws-id": CLUSTER}
        presigned = Request("GET", url, headers, b"")
        return sigv4.claimed_call(presigned.query.get("Action", ""), {}, presigned, self.keys)

    def answer(self, call: Call) -> Reply:
        signer = sigv4.verify(call.request, "sts", self.keys)
        if call.action != "GetCallerIdentity":
            raise Refusal(401, "Unauthorized", "the token is for another action")
        return json_reply({"username": signer.identity.arn})


class Eks(Service):
    def __init__(self, keys: Keys, server: Kubernetes) -> None:
        super().__init__(keys)
        self._kubernetes = server

    def parse(self, request: Request) -> Call:
        known = (request.method, request.path) == ("GET", f"/clusters/{CLUSTER}")
        action = "DescribeCluster" if known else request.path
        return sigv4.claimed_call(action, {}, request, self.keys)

    def answer(self, call: Call) -> Reply:
        sigv4.verify(call.request, "eks", self.keys)
        if call.action != "DescribeCluster":
            raise Refusal(404, "ResourceNotFoundException", f"there is no {call.action}")
        authority = b64encode(self._kubernetes.ca_bundle.read_bytes()).decode()
        cluster = {
            "name": CLUSTER,
            "arn": f"arn:aws:eks:{call.region}:{ACCOUNT}:cluster/{CLUSTER}",
            "status": "ACTIVE",
            "endpoint": self._kubernetes.url,
            "certificateAuthority": {"data": authority},
        }
        return json_reply({"cluster": cluster})

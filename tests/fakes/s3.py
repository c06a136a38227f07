"""One S3 bucket, addressed by path, that any valid key may use as far as its policies allow."""

import re
from hashlib import md5
from urllib.parse import unquote
from xml.sax.saxutils import escape

from fakes import policies, sigv4
from fakes.keys import Keys
from fakes.server import Reply, Request
from fakes.service import Call, Refusal, Service

BUCKET = "bucket"


class S3(Service):
    """A call's action is its method; its parameters are the query, `bucket` and `key`."""

    def __init__(self, keys: Keys, objects: dict[str, bytes]) -> None:
        super().__init__(keys)
        self._objects = dict(objects)

    def parse(self, request: Request) -> Call:
        bucket, _, key = unquote(request.path).removeprefix("/").partition("/")
        parameters = request.query | {"bucket": bucket, "key": key}
        return sigv4.claimed_call(request.method, parameters, request, self.keys)

    def answer(self, call: Call) -> Reply:
        signer, key = sigv4.verify(call.request, "s3", self.keys), call.parameters["key"]
        if call.action not in ("GET", "HEAD", "PUT"):
            raise Refusal(405, "MethodNotAllowed", "this bucket only reads and writes objects")
        if call.parameters["bucket"] != BUCKET:
            raise Refusal(404, "NoSuchBucket", "there is no such bucket")
        action = "PutObject" if call.action == "PUT" else "GetObject" if key else "ListBucket"
        resource = f"arn:aws:s3:::{BUCKET}/{key}".removesuffix("/")
        policies.authorize(signer.identity, f"s3:{action}", resource, call.time)
        if call.action == "PUT":
            self._objects[key] = call.request.body
            return Reply(200, b"", {"ETag": f'"{md5(call.request.body).hexdigest()}"'})
        if key:
            return self._read(key, call.headers.get("range", ""))
        return self._list(call.parameters.get("prefix", ""))

    def refuse(self, refusal: Refusal) -> Reply:
        error = f"<Code>{refusal.code}</Code><Message>{escape(refusal.message)}</Message>"
        return _xml_reply(f"<Error>{error}</Error>", refusal.status)

    def _read(self, key: str, wanted: str) -> Reply:
        if key not in self._objects:
            raise Refusal(404, "NoSuchKey", "there is no such key")
        body = self._objects[key]
        headers = {
            "ETag": f'"{md5(body).hexdigest()}"',
            "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT",
        }
        if not (span := re.fullmatch(r"bytes=(\d+)-(\d*)", wanted)):
            return Reply(200, body, headers)
        first, last = int(span[1]), min(int(span[2] or len(body)), len(body) - 1)
        headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
        return Reply(206, body[first : last + 1], headers)

    def _list(self, prefix: str) -> Reply:
        contents = "".join(
            f"<Contents><Key>{escape(key)}</Key><Size>{len(body)}</Size>"
            "<LastModified>2026-01-01T00:00:00.000Z</LastModified></Contents>"
            for key, body in sorted(self._objects.items())
            if key.startswith(prefix)
        )
        return _xml_reply(
            f"<ListBucketResult><IsTruncated>false</IsTruncated>{contents}</ListBucketResult>"
        )


def _xml_reply(body: str, status: int = 200) -> Reply:
    return Reply(status, body.encode(), {"Content-Type": "application/xml"})

"""What credentials may do, as a real SDK finds it at the fake S3."""

from contextlib import closing

from fakes.aws import FakeAws
from fakes.s3 import S3
from harness.home import Home
from harness.paths import PYTHON

_PROGRAM = """
import sys, boto3
s3 = boto3.client("s3")
def tries(name, call, **arguments):
    try:
        call(Bucket="bucket", **arguments)
        return [name]
    except s3.exceptions.ClientError as error:
        return [] if "AccessDenied" in str(error) else [f"({error})"]
    except Exception as error:
        return [f"({error!r})"]
for _ in sys.stdin if sys.argv[1:] else [1]:
    done = tries("read", s3.get_object, Key="old")
    done += tries("write", s3.put_object, Key="new", Body=b"")
    print(*done, *tries("write-tmp", s3.put_object, Key="tmp/new", Body=b""), flush=True)
"""
# Prints what it could do. With an argument it does so for each line of input, with one client.
TRY_THE_BUCKET = [PYTHON, "-c", _PROGRAM]


def add_bucket(home: Home, aws: FakeAws) -> S3:
    s3 = home.cleanup.enter_context(closing(S3(aws.keys, {"old": b"text"})))
    home.env["AWS_ENDPOINT_URL_S3"] = s3.url
    return s3

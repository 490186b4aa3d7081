"""moto's S3 server on loopback, with the environment that points clients at it and nowhere else."""

import contextlib
import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

BUCKET = "bucket"
ACCESS_KEY = "DUMMYACCESSKEY"
SECRET_KEY = "dummy/secret+key"

_SLOW_DOWN = b"<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>"


class S3Server:
    """Stands in front of moto, to count what is served and to refuse requests.

    `fail_next = n` answers the next n requests with 503, and `fail_every = n` every n-th one.
    """

    def __init__(self, application):
        self._application = application
        self._lock = threading.Lock()
        self.environment = {}
        self.endpoint = ""
        self.reset()

    def reset(self):
        self.requests = self.downloads = self.bytes_served = self.failures = 0
        self.fail_next = self.fail_every = 0

    def url(self, key=""):
        return f"s3://{BUCKET}/{key}".rstrip("/")

    def upload(self, path, key):
        """Copy a file or a directory into the bucket, and give its URL."""
        path = Path(path)
        for file in [path] if path.is_file() else sorted(filter(Path.is_file, path.rglob("*"))):
            self.put(key if file == path else f"{key}/{file.relative_to(path).as_posix()}", file.read_bytes())
        return self.url(key)

    def put(self, key, content):
        _backend().put_object(BUCKET, key, content)

    def __call__(self, request, start_response):
        method = request["REQUEST_METHOD"]
        download = method == "GET" and request["PATH_INFO"].strip("/") != BUCKET
        with self._lock:
            self.requests += 1
            fail = self.fail_next > 0 or (self.fail_every and self.requests % self.fail_every == 0)
            if fail:
                self.fail_next = max(self.fail_next - 1, 0)
                self.failures += 1
        if fail:
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            start_response("503 Slow Down", [("Content-Length", str(len(_SLOW_DOWN)))])
            return [b"" if method == "HEAD" else _SLOW_DOWN]
        body = b"".join(self._application(request, start_response))
        if download:
            with self._lock:
                self.downloads += 1
                self.bytes_served += len(body)
        return [body]


def _backend():
    from moto.core import DEFAULT_ACCOUNT_ID
    from moto.s3.models import s3_backends

    return s3_backends[DEFAULT_ACCOUNT_ID]["aws"]


@contextlib.contextmanager
def s3_server(application=None) -> Iterator[S3Server]:
    """A server with one empty bucket. Child processes started meanwhile inherit its settings.

    A WSGI `application` answers in moto's place.
    """
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    front = S3Server(application or create_backend_app("s3"))
    server = make_server("127.0.0.1", 0, front, threaded=True)
    front.endpoint = f"http://127.0.0.1:{server.server_port}"
    front.environment = {
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": front.endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    thread = threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.05}, daemon=True)
    with mock.patch.dict(os.environ, inherited | front.environment, clear=True):
        thread.start()
        try:
            _backend().create_bucket(BUCKET, "us-east-1")
            yield front
        finally:
            server.shutdown()
            thread.join()
            server.server_close()
            _backend().reset()

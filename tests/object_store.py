"""An S3 server on this machine, behind a gate that can refuse a key or drop a connection."""

import contextlib
import logging
import os
import socket
import threading
from unittest import mock

from moto.server import DomainDispatcherApplication, create_backend_app
from pyarrow import fs
from werkzeug.serving import make_server

KEY, SECRET = "AKIATESTKEY", "top/secret+key"
_REFUSAL = "<Error><Code>InvalidAccessKeyId</Code><Message>No such key: {}</Message></Error>"


class Store:
    def __init__(self):
        self.app = DomainDispatcherApplication(create_backend_app)
        self.drops = 0  # how many of the next downloads break off half way
        self.server = make_server("127.0.0.1", 0, self.answer, threaded=True)
        self.endpoint = f"127.0.0.1:{self.server.port}"
        self.files = fs.S3FileSystem(
            access_key=KEY,
            secret_key=SECRET,
            region="us-east-1",
            scheme="http",
            endpoint_override=self.endpoint,
            allow_bucket_creation=True,
        )

    def answer(self, request, respond):
        if KEY not in (login := request.get("HTTP_AUTHORIZATION", "")):
            respond("403 Forbidden", [("Content-Type", "application/xml")])
            return [_REFUSAL.format(login).encode()]
        body = b"".join(self.app(request, respond))
        if request["REQUEST_METHOD"] == "GET" and "HTTP_RANGE" in request and len(body) > 1000 and self.drops:
            self.drops -= 1
            return self._broken_off(body, request["werkzeug.socket"])
        return [body]

    @staticmethod
    def _broken_off(body, connection):
        yield body[: len(body) // 2]
        connection.shutdown(socket.SHUT_RDWR)

    def uri(self, place, key=KEY):
        return f"s3://{key}:{SECRET}@{place}?scheme=http&endpoint_override={self.endpoint}&region=us-east-1"

    def put(self, place, content):
        with self.files.open_output_stream(place, compression=None) as file:
            file.write(content)


@contextlib.contextmanager
def object_store():
    """While it lasts, a bare s3:// leads to it too, and no library looks for a cloud's own metadata."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with mock.patch.dict(os.environ, AWS_EC2_METADATA_DISABLED="true", AWS_REGION="us-east-1"):
        store = Store()
        os.environ.update(
            AWS_ENDPOINT_URL=f"http://{store.endpoint}", AWS_ACCESS_KEY_ID=KEY, AWS_SECRET_ACCESS_KEY=SECRET
        )
        threading.Thread(target=store.server.serve_forever, daemon=True).start()
        try:
            store.files.create_dir("lake")
            yield store
        finally:
            store.server.shutdown()

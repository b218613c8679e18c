"""Real HTTP and S3 servers on loopback."""

import base64
import os
import re
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

LOOPBACK = "127.0.0.1"
NO_PROXY = {"no_proxy": LOOPBACK, "NO_PROXY": LOOPBACK}


class WebServer(ThreadingHTTPServer):
    """Serves a folder. Set these at any time:

    fault          None, or a function of (file name, range of bytes asked for, or None) that gives
                   None, an HTTP status, "stall", or "cut" to hang up halfway through the body
    ignore_ranges  answer every request with the whole file
    tags           send an ETag with each file
    headers        further headers for every answer with a range
    login          "user:password" that requests must carry
    token          the query that requests must carry

    `sent` counts the bytes of bodies, and `requests` lists (file name, range or None).
    """

    request_queue_size = 64

    def __init__(self, folder):
        super().__init__((LOOPBACK, 0), _Handler)
        self.folder = Path(folder)
        self.fault = self.login = self.token = None
        self.ignore_ranges = False
        self.tags = True
        self.headers = {}
        self.sent = 0
        self.requests = []
        self.lock = threading.Lock()
        self.stopping = threading.Event()

    def url(self, name=""):
        login = f"{self.login}@" if self.login else ""
        query = f"?{self.token}" if self.token else ""
        return f"http://{login}{LOOPBACK}:{self.server_port}/{name}{query}"


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        name = unquote(url.path).lstrip("/")
        match = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        asked = match and range(int(match[1]), int(match[2]) + 1)
        server.requests.append((name, asked))
        fault = server.fault and server.fault(name, asked)
        login = server.login and f"Basic {base64.b64encode(server.login.encode()).decode()}"
        if fault == "stall" or server.stopping.is_set():
            server.stopping.wait()
            self.close_connection = True
        elif isinstance(fault, int):
            self._head(fault, 0)
        elif login and self.headers.get("Authorization") != login:
            self._head(401, 0)
        elif server.token and url.query != server.token:
            self._head(403, 0)
        elif (server.folder / name).is_dir():
            self._index(server.folder / name)
        elif not (server.folder / name).is_file():
            self._head(404, 0)
        else:
            self._file(server.folder / name, None if server.ignore_ranges else asked, fault)

    do_HEAD = do_GET

    def _head(self, status, length, content_range=None):
        self.send_response(status)
        path = self.server.folder / unquote(urlsplit(self.path).path).lstrip("/")
        if status < 300 and self.server.tags:
            self.send_header("ETag", f'"{path.stat().st_mtime_ns}"')
        self.send_header("Content-Length", str(length))
        if content_range:
            self.send_header("Content-Range", content_range)
            for name, value in self.server.headers.items():
                self.send_header(name, value)
        self.end_headers()

    def _index(self, folder):
        names = [quote(path.name) + "/" * path.is_dir() for path in sorted(folder.iterdir())]
        page = "".join(f'<a href="{name}">{name}</a>\n' for name in names).encode()
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.send_header("Content-Length", str(len(page)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(page)

    def _file(self, path, asked, fault):
        size = path.stat().st_size
        part = range(asked.start, min(asked.stop, size)) if asked else range(size)
        if not asked:
            self._head(200, size)
        elif part:
            self._head(206, len(part), f"bytes {part.start}-{part.stop - 1}/{size}")
        else:
            self._head(416, 0)
        if self.command == "HEAD":
            return
        if fault == "cut":
            part, self.close_connection = part[: len(part) // 2], True
        with open(path, "rb") as file:
            for at in part[:: 1 << 18]:
                data = os.pread(file.fileno(), min(1 << 18, part.stop - at), at)
                with self.server.lock:
                    self.server.sent += len(data)
                self.wfile.write(data)


@contextmanager
def http_server(folder):
    with WebServer(folder) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield server
        finally:
            server.stopping.set()
            server.shutdown()
            thread.join()


class ObjectStore:
    """moto's S3 server with one bucket. Run gffs with `env`; `client` is boto3's."""

    bucket = "evidence"

    def __init__(self, port, process):
        import boto3

        self._process = process
        self.env = NO_PROXY | {
            "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{port}",
            "AWS_ACCESS_KEY_ID": "dummy-key-id",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }
        self.client = boto3.client(
            "s3",
            endpoint_url=self.env["AWS_ENDPOINT_URL"],
            aws_access_key_id=self.env["AWS_ACCESS_KEY_ID"],
            aws_secret_access_key=self.env["AWS_SECRET_ACCESS_KEY"],
            region_name=self.env["AWS_DEFAULT_REGION"],
        )
        self.client.create_bucket(Bucket=self.bucket)

    def url(self, key=""):
        return f"s3://{self.bucket}/{key}"

    def put(self, key, content):
        self.client.put_object(Bucket=self.bucket, Key=key, Body=content)
        return self.url(key)

    def get(self, key):
        return self.client.get_object(Bucket=self.bucket, Key=key)["Body"].read()

    def keys(self, prefix=""):
        listing = self.client.list_objects_v2(Bucket=self.bucket, Prefix=prefix)
        return [entry["Key"] for entry in listing.get("Contents", [])]

    def stop(self):
        """Takes the store down for good."""
        self._process.kill()
        self._process.wait()


@contextmanager
def closed_port():
    """A port of ours on which every connection is refused."""
    with socket.socket() as holder:
        holder.bind((LOOPBACK, 0))
        yield holder.getsockname()[1]


_MOTO = f"""
import sys
from moto.server import ThreadedMotoServer
server = ThreadedMotoServer("{LOOPBACK}", 0, verbose=False)
server.start()
print(server.get_host_and_port()[1], flush=True)
sys.stdin.read()
"""


@contextmanager
def s3_server():
    """It takes seconds to start, so share one among the tests of a module."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", _MOTO], **pipes) as process:
        try:
            yield ObjectStore(int(process.stdout.readline()), process)
        finally:
            process.kill()

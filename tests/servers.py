"""A web server on loopback for a folder, with the habits of real ones. It answers as S3 too."""

import base64
import re
import threading
import time
import zlib
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, unquote, urlsplit


def error_page(code):
    return f"<Error><Code>{code}</Code><Message>s3cr3t</Message></Error>".encode() if code else b""


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self, status, body=b"", cut=False, **headers):
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.server.sent += self.wfile.write(body[: len(body) // 2] if cut else body)

    def do_GET(self):
        server, place = self.server, urlsplit(self.path)
        server.requests.append((self.path, self.headers.get("Authorization")))
        server.clients.add(self.client_address)
        query = parse_qs(place.query)
        file = server.folder / query.get(server.key, [unquote(place.path)[1:]])[0]
        if status := server.gate(self.headers, query):
            return self.answer(status, error_page(server.code))
        if file.is_dir() and server.lists:
            names = (quote(entry.name) + "/" * entry.is_dir() for entry in file.iterdir())
            page = "".join(f'<a href="{name}">x</a>' for name in ("../", "?C=N", *names))
            return self.answer(200, page.encode())
        if not file.is_file():
            return self.answer(404, error_page(server.code))
        content = server.store(file.read_bytes())
        start, last = map(int, re.findall(r"\d+", self.headers["Range"] or "0-0"))
        fault = server.fault(len(server.requests), start)
        self.close_connection = fault is not None
        if fault in ("drop", "delay"):
            return time.sleep(0.5 * (fault == "delay"))
        checksum = zlib.crc32(content)
        headers = dict.fromkeys(server.version, f'"{checksum + (fault == "change")}"')
        headers |= server.extra_headers
        if not (server.ranges and self.headers["Range"]):
            return self.answer(200, content, fault == "cut", **headers)
        if start >= len(content):
            return self.answer(416, error_page("InvalidRange"))
        body = content[start : last + 1][: server.most]
        headers["Content_Range"] = f"bytes {start}-{start + len(body) - 1}/{len(content)}"
        headers["x_amz_checksum_crc32"] = base64.b64encode(checksum.to_bytes(4)).decode()
        self.answer(fault if isinstance(fault, int) else 206, body, fault == "cut", **headers)

    def log_message(self, *_):
        pass


@contextmanager
def serving(folder):
    """`/any.tif?id=x.tif` gives x.tif. The attributes set here change how it answers."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.requests, server.clients, server.sent = folder, [], set(), 0
        server.version, server.ranges, server.lists, server.most = ["ETag"], True, False, None
        server.key, server.code, server.extra_headers, server.store = "id", "", {}, bytes
        server.fault = server.gate = lambda *_: None
        server.host = f"127.0.0.1:{server.server_port}"
        server.root = f"http://{server.host}"
        server.handle_error = lambda *_: None  # a client that gave up
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def s3_settings(host, key="me", secret="s3cr3t"):
    settings = {"S3_ENDPOINT": host, "HTTPS": "NO", "VIRTUAL_HOSTING": "FALSE"}
    settings |= {"ACCESS_KEY_ID": key, "SECRET_ACCESS_KEY": secret, "EC2_METADATA_DISABLED": "true"}
    return {f"AWS_{name}": value for name, value in settings.items()}

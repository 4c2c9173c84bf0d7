"""A web server for the tests' own files, on this computer alone."""

import re
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler
from pathlib import Path


@dataclass
class Site:
    """What is served, how it fails, and what it was asked."""

    folder: Path
    url: str = ""
    fault: str | None = None
    """How the bytes past a file's start fail: "error" or "cut"."""
    secret: str = ""
    """What a request must hold, in its address or its authorization."""
    sent: list[int] = field(default_factory=list)


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.do_GET()

    def do_GET(self):
        site = self.server.site
        path = site.folder / self.path.partition("?")[0].lstrip("/")
        if site.secret not in self.path + self.headers.get("Authorization", ""):
            return self.send_error(403)
        if not path.is_file():
            return self.send_error(404)
        data, span = path.read_bytes(), re.match(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        first, last = (
            (int(span[1]), min(int(span[2]), len(data) - 1)) if span else (0, len(data) - 1)
        )
        if first and site.fault == "error":
            return self.send_error(500)
        self.send_response(206 if span else 200)
        self.send_header("Content-Length", str(last + 1 - first))
        if span:
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(data)}")
        self.end_headers()
        if self.command == "GET":
            last = (first + last) // 2 if first and site.fault == "cut" else last
            site.sent.append(last + 1 - first)
            self.wfile.write(data[first : last + 1])

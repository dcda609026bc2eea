"""A scripted HTTP service on loopback."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


@contextmanager
def serving(handler):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def service(answer):
    """`answer(request)` gives a status and a JSON value, or None to drop the connection."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
            key = self.headers["Idempotency-Key"]
            seen.append(request := SimpleNamespace(path=self.path, key=key, body=body, headers=self.headers))
            if given := answer(request):
                self.send_response(given[0])
                self.send_header("Content-Type", "application/json")
                self.end_headers()
                self.wfile.write(json.dumps(given[1]).encode())

        def log_message(self, *_):
            pass

    with serving(Handler) as url:
        yield url, seen

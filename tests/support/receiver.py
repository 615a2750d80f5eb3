"""A web server on loopback that takes what a webhook posts."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

HANG, HANG_UP = "hang", "hang up"


class Receiver(ThreadingHTTPServer):
    """Gives the `answers` in turn, and then `usual`."""

    def __init__(self, *answers, usual=204):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answers, self.usual = list(answers), usual
        self.origin = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.taken = [], []
        self.closing = threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        finding = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        server.requests.append((self.path, self.headers))
        answer = server.answers.pop(0) if server.answers else server.usual
        if answer == HANG:
            server.closing.wait()
        if answer in (HANG, HANG_UP):
            return
        if answer < 300:
            server.taken.append(finding)
        self.send_response(answer)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass

"""Starts the built commands for the tests of this directory.

clients.py runs the examples of docs/http.md, and dashboard.py drives the dashboard.
`make clients` and `make browser` run them. After `make build`, this runs one test:

    /usr/bin/python3 -B test/web/dashboard.py -k NAME

To add a test, write a method on a subclass of Case.
"""

import os
import pathlib
import socket
import subprocess
import tempfile
import time
import unittest

ROOT = pathlib.Path(__file__).resolve().parents[2]
BIN = os.environ.get("BIN", str(ROOT / "bin"))
TIMEOUT = 60

# Everything here talks to loopback only.
os.environ["no_proxy"] = "127.0.0.1,localhost"


class Case(unittest.TestCase):
    def setUp(self):
        self.dir = self.enterContext(tempfile.TemporaryDirectory())
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("KVD_", "KVCTL_"))}
        self.env = inherited | {
            "PATH": BIN + os.pathsep + os.environ["PATH"], "TMPDIR": self.dir,
            "KVCTL_TIMEOUT": f"{TIMEOUT}s",
        }

    def address(self):
        """Reserves a port as internal/localcluster does, by holding its UDP twin."""
        for port in range(21000, 22000):
            reservation = socket.socket(type=socket.SOCK_DGRAM)
            try:
                reservation.bind(("127.0.0.1", port))
                socket.create_server(("127.0.0.1", port)).close()
            except OSError:
                reservation.close()
                continue
            self.addCleanup(reservation.close)
            return f"127.0.0.1:{port}"
        self.fail("no port is free")

    def start(self, *command, **options):
        process = self.enterContext(subprocess.Popen(command, cwd=self.dir, env=self.env, text=True, **options))
        self.addCleanup(process.terminate)
        return process

    def serve(self, *flags):
        return self.start("kvd", "serve", "--log-level", "error", *flags)

    def output(self, *command):
        return subprocess.run(command, cwd=self.dir, env=self.env, text=True, stdout=subprocess.PIPE, check=True, timeout=2 * TIMEOUT).stdout

    def eventually(self, what, holds):
        deadline = time.monotonic() + TIMEOUT
        while not holds():
            self.assertLess(time.monotonic(), deadline, f"gave up waiting until {what}")
            time.sleep(0.1)

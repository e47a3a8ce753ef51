"""Runs the examples of docs/http.md as they are written, on other ports."""

import os
import re
import signal
import subprocess
import sys
import unittest

from harness import TIMEOUT, ROOT, Case


def block(language):
    return re.search(rf"^```{language}\n(.*?)^```", (ROOT / "docs/http.md").read_text(), re.S | re.M)[1]


class Clients(Case):
    def shell(self, script):
        shell = self.start("bash", "-euo", "pipefail", "-c", "trap 'jobs -p | xargs -r kill 2>/dev/null || true; wait' EXIT\n" + script,
                           stdout=subprocess.PIPE, start_new_session=True)
        try:
            output, _ = shell.communicate(timeout=TIMEOUT)
        except subprocess.TimeoutExpired:
            os.killpg(shell.pid, signal.SIGKILL)
            raise
        self.assertEqual(shell.returncode, 0, output)
        return output

    def test_curl(self):
        http = self.address()
        self.env |= {"KVD_LISTEN": self.address(), "KVD_HTTP": http, "KVD_LOG_LEVEL": "error"}
        output = self.shell(block("sh").replace("127.0.0.1:8400", http))
        self.assertRegex(output, r'(?s)"commit_timestamp": ?"[1-9]\d+".*alice 9\nzoe 11\n$')

    def test_python(self):
        address = self.address()
        self.serve("--listen", address, "--http", "off")
        self.output("kvctl", "--endpoints", address, "scan")
        for name in "api", "examples":
            os.symlink(ROOT / name, os.path.join(self.dir, name))
        lines = block("console").replace("127.0.0.1:7400", address).replace("python3", sys.executable).splitlines(keepends=True)
        script = "".join(line[2:] for line in lines if line.startswith("$ "))
        self.assertEqual(self.shell(script), "".join(line for line in lines if not line.startswith("$ ")))


if __name__ == "__main__":
    unittest.main()

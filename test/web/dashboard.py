"""Drives the dashboard in headless Chromium. SHOTS names a directory for screenshots."""

import http.server
import os
import pty
import re
import shutil
import subprocess
import threading
import unittest

from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from harness import Case

HOSTILE = """<img src=x onerror="window.hacked=1">"""
HOSTILE_BOUND = "</div><script>window.hacked=1</script>&amp;"


class OtherSite(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response_only(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


class Dashboard(Case):
    @classmethod
    def setUpClass(cls):
        options = webdriver.ChromeOptions()
        # The sandbox cannot start as root, which CI is. Only loopback resolves.
        for flag in ("--headless=new", "--no-sandbox", "--disable-dev-shm-usage", "--no-proxy-server", "--disable-background-networking",
                     "--host-resolver-rules=MAP rebound.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
        cls.browser = webdriver.Chrome(service=Service(shutil.which("chromedriver") or "chromedriver"), options=options)
        cls.addClassCleanup(cls.browser.quit)

    def visit(self, url):
        self.browser.get("about:blank")
        self.browser.get_log("browser")
        self.resize(1200)
        self.browser.get(url)

    def resize(self, width):
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", {"width": width, "height": 860, "deviceScaleFactor": 1, "mobile": False})

    def texts(self, selector):
        return self.browser.execute_script("return [...document.querySelectorAll(arguments[0])].map((e) => e.textContent)", selector)

    def shows(self, selector, pattern):
        self.eventually(f"{selector} shows {pattern}", lambda: any(re.search(pattern, text) for text in self.texts(selector)))

    def assert_sound(self, shot):
        """The page has no errors but failed polls, loads nothing from elsewhere, and fits its window."""
        self.assertEqual([entry for entry in self.browser.get_log("browser") if entry["source"] != "network"], [])
        self.assertEqual(self.browser.execute_script(
            "return performance.getEntriesByType('resource').map((r) => r.name).filter((url) => !url.startsWith(location.origin))"), [])
        self.assertTrue(self.browser.execute_script("return document.documentElement.scrollWidth <= innerWidth"))
        for scheme in ("dark", "light") if "SHOTS" in os.environ else ():
            self.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]})
            self.browser.save_screenshot(os.path.join(os.environ["SHOTS"], f"{shot}-{scheme}.png"))

    def lone_node(self):
        """Returns the flags of a node that waits for init, and its page."""
        address, web = self.address(), self.address()
        self.env["KVCTL_ENDPOINTS"] = address
        return ("--listen", address, "--join", address, "--http", web), f"http://{web}/"

    def test_demo_shows_a_failover(self):
        keyboard, terminal = pty.openpty()
        self.addCleanup(os.close, keyboard)
        demo = self.start("kvd", "demo", "--keep", stdin=terminal, stdout=subprocess.PIPE)
        os.close(terminal)
        said = ""
        for line in demo.stdout:
            said += line
            if "KVCTL_ENDPOINTS" in line:
                break
        self.visit(re.search(r"dashboard: (\S+)", said)[1])
        self.shows("#health", "^healthy")
        self.shows("#commits", r"^[1-9]")
        self.shows("#median", r"\d")
        self.shows(".commit", "committed.*shard.*catalog.*coordinator 1")
        self.assertEqual(len(self.texts(".cell")), 12)

        killing = None
        while not killing:  # it declines during an election
            os.write(keyboard, b"\n")
            killing = re.match(r"killing node (\d)", next(line for line in demo.stdout if "killing" in line or "wait until" in line))
        victim = killing[1]
        self.shows("#events", f"node {victim} is down")
        self.eventually("the others lead every group", lambda: len(self.texts(".cell.leader")) == 4)
        self.assert_sound("failover")
        self.shows("#events", f"node {victim} is back")

        # The page starts on node 1, and must outlive that too.
        if victim != "1":
            os.kill(int(re.search(r"kill -9 (\d+) +# node 1", said)[1]), 9)
            self.shows("#events", "node 1 is down")
        self.shows("#events", r"node \d now leads")

    def test_keys_stay_text_and_the_page_outlasts_its_node(self):
        flags, page = self.lone_node()
        node = self.serve(*flags)
        self.eventually("the node answers", lambda: subprocess.run(["curl", "-so", os.devnull, page], env=self.env).returncode == 0)
        self.visit(page)
        self.shows("#health", "waiting for kvctl init")
        self.output("kvctl", "init", "--split-at", HOSTILE_BOUND + r",z\xff\xe2\x80\xae" + "long" * 100)
        holder = self.output("kvctl", "begin").strip()
        self.output("kvctl", "put", "--txn", holder, HOSTILE, "1")
        self.output("kvctl", "prepare", holder)
        self.start("kvctl", "put", HOSTILE, "2", stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.shows("#stuck", "waiting" + re.escape(HOSTILE))
        self.shows("#stuck", "prepared" + re.escape(HOSTILE))
        self.shows("#keyspace", re.escape(HOSTILE_BOUND))
        self.shows("#keyspace", re.escape(r"z\xff\xe2\x80\xaelong"))
        self.assertEqual(self.texts("main img, main script"), [])
        self.assertIsNone(self.browser.execute_script("return window.hacked"))
        self.assert_sound("keys")
        self.resize(420)
        self.assert_sound("narrow")

        node.kill()
        self.shows("#health", "does not answer")
        self.shows("#keyspace", "node 1")
        self.serve(*flags)
        self.shows("#health", "^healthy")

    def test_hundreds_of_shards(self):
        flags, page = self.lone_node()
        self.serve(*flags)
        self.output("kvctl", "init", "--split-at", ",".join(f"user/{i:03}" for i in range(1, 250)))
        self.visit(page)
        self.shows("#summary", "250 shards")
        self.eventually("every group has its leader", lambda: len(self.texts(".cell.leader")) == 252)

        # The page is then told of a cluster of another shape, as after joins and merges.
        self.browser.execute_script("""
            const real = fetch;
            window.fetch = async (...request) => {
              const state = await (await real(...request)).json();
              state.nodes.push(...[2, 3, 4, 5].map((id) => ({...state.nodes[0], id, live: id !== 4, activity: null})));
              state.shards = state.shards.slice(0, 120).map((s, i) => {
                const replicas = [0, 1, 2].map((k) => 1 + (i + k) % 5);
                return {...s, replicas, leader: replicas.find((id) => id !== 4)};
              });
              return Response.json(state);
            };""")
        self.shows("#events", "node 5 joined")
        self.shows("#events", "now has 120 shards")
        self.assertEqual((len(self.texts(".cell")), len(self.texts(".cell.down"))), (5 * 122, 72))
        self.assert_sound("shards")

    def test_other_sites_cannot_use_the_port(self):
        flags, page = self.lone_node()
        self.serve(*flags)
        self.output("kvctl", "init")
        site = http.server.ThreadingHTTPServer(("127.0.0.1", 0), OtherSite)
        self.enterContext(site)
        threading.Thread(target=site.serve_forever).start()
        self.addCleanup(site.shutdown)
        put = """
            const [url, mode, done] = arguments;
            fetch(url + "kvd.v1.KV/Put", {method: "POST", mode, headers: {"Content-Type": "application/json"}, body: '{"key": "YQ=="}'})
              .then((response) => done(response.status), () => done("blocked"));"""
        self.visit(f"http://127.0.0.1:{site.server_port}/")
        self.assertEqual(self.browser.execute_async_script(put, page, "cors"), "blocked")
        self.browser.execute_async_script(put, page, "no-cors")
        self.visit(page.replace("127.0.0.1", "rebound.test"))
        self.assertEqual(self.browser.execute_async_script(put, "/", "cors"), 403)
        self.assertEqual(self.output("kvctl", "scan"), "")
        self.visit(page)
        self.assertEqual(self.browser.execute_async_script(put, page, "cors"), 200)


if __name__ == "__main__":
    unittest.main()

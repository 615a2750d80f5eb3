"""The page in a real browser."""

import re
import shutil
import signal
import subprocess
import sys

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import pdc, wire
from tests.support.fleet import fleet
from tests.support.networks import simulating
from tests.support.processes import PATIENCE, Daemon

expect.set_options(timeout=1000 * PATIENCE)
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
]


@pytest.fixture
def page(needs):
    needs("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        page, faults = browser.new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        page.on(
            "request", lambda asked: asked.url.startswith("http://127.0.0.1:") or faults.append(asked.url)
        )
        yield page
        browser.close()
    assert faults == []


def address(daemon):
    return daemon.wait_for_log(r"the page on (\S+)\n")[0]


def test_the_demo_has_a_gap_a_lost_lock_an_oscillation_a_miswired_pmu_and_an_alarm(page):
    with subprocess.Popen([sys.executable, "-m", "pdcd", "demo"], stdout=subprocess.PIPE, text=True) as demo:
        try:
            page.goto(re.search(r"http\S+", demo.stdout.readline() + demo.stdout.readline())[0])
            expect(page.locator("#link")).to_have_text("live")
            expect(page.locator("#phasors tr").nth(2)).to_have_text(re.compile(r"VB13[23]\.\d\d kV-120\.0°"))
            expect(page.locator("#charts")).to_have_attribute(
                "data-shaded", "absent or invalid,filled,unsynchronised"
            )
            expect(page.locator("#findings")).to_contain_text("oscillation at 0.80 Hz")
            south = page.locator("#inputs tr", has_text="SOUTH")
            expect(south).to_contain_text(re.compile(r"[89]\d\.\d\d %"))
            expect(south).to_contain_text(re.compile("doubtful.*two phases are probably swapped .IA"))
            expect(page.locator("#alarms")).to_contain_text("low voltage")
            expect(page.locator("#outputs td").last).to_contain_text("127.0.0.1:")
            page.set_viewport_size({"width": 360, "height": 740})
            expect(page.locator("#frequency .uplot")).to_have_css("width", "318px")
            assert page.evaluate("document.documentElement.scrollWidth") == 360
        finally:
            demo.send_signal(signal.SIGINT)
            demo.communicate()


def test_a_large_fleet_hostile_names_and_a_restart(page, tmp_path):
    name, port, unused = "<img src=x onerror=alert(1)>", wire.free_port(), wire.free_port()
    with fleet(2) as (devices, _):
        devices[1].config = wire.frame(0x31, 2, devices[1].config[14:-2].replace(b"PMU 2   ", b"<b>S</b>"))
        inputs = "".join(f"[[input]]\n{pdc.table(device)}\n" for device in devices) + f'name = "{name}"\n'
        inputs += "".join(
            f'[[input]]\nurl = "udp-push://127.0.0.1:{unused}"\nid = {id}\n' for id in range(3, 1001)
        )
        (tmp_path / "s.toml").write_text(
            f"[pdc]\nwait_ms = 3000\n{inputs}{pdc.OUTPUT}[http]\nlisten = {port}"
        )
        daemon = Daemon("pdcd", tmp_path / "s.toml")
        try:
            page.goto(address(daemon))
            expect(page.locator("#totals")).to_have_text(re.compile("^2healthy.*998down$"))
            expect(page.locator("#inputs .pill")).to_have_text(["down"] * 50)
            page.fill("#search", "HEALTHY img")
            expect(page.locator("#inputs tbody tr")).to_have_text(
                [re.compile(f"{re.escape(name)}.*2 <b>S</b>")]
            )
            assert page.locator("main img, td b, #legend b").count() == 0
            page.click("#inputs tbody button")
            expect(page.locator("#legend")).to_have_text(re.compile("^1 PMU 1 .$"))
            daemon.stop()
            expect(page.locator("#stale")).to_contain_text("no news since")
            daemon = Daemon("pdcd", tmp_path / "s.toml")
            expect(page.locator("#link")).to_have_text("live")
            expect(page.locator("#phasors .pill")).to_have_text("measured")
            expect(page.locator("#stale")).to_be_hidden()
        finally:
            daemon.stop()


def test_the_state_estimate(page, daemons, tmp_path):
    with simulating(tmp_path, "case14", "--bus", "1,5,8", "--rate", 10) as settings:
        page.goto(address(daemons.start("pdcd", settings)))
        expect(page.locator("#state")).to_contain_text(re.compile("13 of 14 buses.*Unobservable: 7$"))
        expect(page.locator("#state circle.good")).to_have_count(13)

"""Open alarms on the page, in a real browser."""

import re

from playwright.sync_api import expect

from tests.support import pdc
from tests.support.steered import steered
from tests.web.test_page import address, page  # noqa: F401 - a fixture

LIMIT = '[[limit]]\nname = "<i>low</i>"\nsignal = "*.freq"\nbelow = 49.5\n'


def test_an_open_alarm_is_the_first_thing_on_the_page(page, daemons):  # noqa: F811
    with steered(10) as devices:
        rest = pdc.OUTPUT + LIMIT
        page.goto(address(pdc.start(daemons, *map(pdc.table, devices), rest=rest, pdc="wait_ms = 500")))
        expect(page).to_have_title("pdcd: live")
        expect(page.locator("#alarms")).to_be_hidden()

        devices[0].values = {"freq": 49.25, "stat": 0x0804}
        limit = "<i>low</i>: 1.freq below 49.5 Hz, at worst 49.25 Hz"
        expect(page.locator("#alarms b")).to_have_text(
            [limit, "PMU 1 (PMU 1) has triggered: frequency high or low"]
        )
        expect(page).to_have_title(f"(2) ALARM: {limit} \N{EN DASH} pdcd: live")
        page.set_viewport_size({"width": 360, "height": 740})
        alarms, tiles = (page.locator(part).bounding_box() for part in ("#alarms", "#totals"))
        assert alarms["y"] + alarms["height"] < min(tiles["y"], 740)
        assert alarms["x"] + alarms["width"] <= 360

        devices[0].values = None
        expect(page.locator("#alarms li").first).to_have_text(re.compile("UTC no data$"))
        for device in devices:
            device.values = {"freq": 49.0}
        expect(page.locator("#alarms h2")).to_have_text("10 open alarms")
        expect(page.locator("#alarms li").last).to_contain_text("and 2 more")

        page.evaluate("Object.defineProperty(document, 'hidden', { value: true })")
        for device in devices:
            device.values = {}
        expect(page).to_have_title("pdcd: live")
        expect(page.locator("#alarms")).to_be_hidden()

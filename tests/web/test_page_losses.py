"""The page's word for an input agrees with the completeness beside it."""

import re

from playwright.sync_api import expect

from tests.support import pdc
from tests.support.fleet import fleet
from tests.web.test_page import address, page  # noqa: F401


def test_an_incomplete_input_is_not_healthy(page, daemons):  # noqa: F811
    def with_old_losses(route):
        summary = route.fetch().json()
        counts = {"state": "ok", "problem": "", "used": round(940 * summary["uptime_seconds"])}
        summary["inputs"][0] |= counts | {"missing": round(60 * summary["uptime_seconds"])}
        summary["inputs"][1] |= counts | {"aligned": False, "missing": 0, "completeness": 0.94}
        summary["inputs"][2] |= {"state": "lossy"}
        summary["run"] = summary["uptime_seconds"]  # so that each summary is the page's first
        route.fulfill(json=summary)

    with fleet(3) as (devices, _):
        daemon = pdc.start(daemons, *map(pdc.table, devices))
        pdc.ready(daemon, *devices)
        page.route("**/page/summary", with_old_losses)
        page.goto(address(daemon))
        expect(page.locator("#inputs tbody tr", has_text=re.compile(r"^gaps.*9[34]\.\d\d %"))).to_have_count(
            2
        )
        expect(page.locator("#totals")).to_have_text(re.compile("^0healthy.*3with gaps"))
        page.unroute_all(behavior="ignoreErrors")

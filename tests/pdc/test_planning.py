"""Inputs that keep changing get a bounded share of the time, and what that costs them is counted."""

import time

from pdcd.daemon import Daemon
from pdcd.protocols.registry import SettingsFile
from synchrod.settings import load_settings
from tests.support import pdc, wire
from tests.support.links import until


async def test_frames_that_leave_before_their_new_layout_is_planned_count_as_skipped(tmp_path):
    with wire.Device(wire.cfg2(1)) as device:
        (tmp_path / "pdcd.toml").write_text(f"[[input]]\ntimeout_s = 60\n{pdc.table(device)}\n{pdc.OUTPUT}")
        daemon = Daemon(load_settings(tmp_path / "pdcd.toml", SettingsFile))
        async with daemon.running():
            concentrator = daemon.concentrator
            (source,) = concentrator.inputs
            await until(lambda: concentrator.outputs[0].is_ready)
            concentrator._plan_after = time.monotonic() + 3600  # as if its share were used up
            device.send(wire.cfg2(1, phasors=2))
            await until(lambda: source.config.pmus[0].phasors[1:])
            first = pdc.now_slot()
            device.send(*(wire.data(1, first + n, [(7.0, 0), (8.0, 0)]) for n in range(3)))
            await until(lambda: source.received == 3 and concentrator.counters.newest_slot >= first + 2)
            (status,) = (await daemon.status())["inputs"]
    assert status["skipped"] + status["late"] == 3

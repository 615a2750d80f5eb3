"""Values that are certainly wrong are marked in STAT: on outputs, in /status, in exports and in reports."""

import json
import math
import struct

import pytest

import pdcd
from tests.support import pdc, wire
from tests.support.archives import FIRST, exported
from tests.support.processes import command, eventually

GOOD = (230.0, 0.5)
ERROR = 0x4000
#: Two phasors and a frequency, and the STAT of the whole block and of a block with only the first phasor.
CASES = [
    ([GOOD, GOOD], 50.0, 0, 0),
    ([GOOD, (math.nan, 0.5)], 50.0, ERROR, 0),
    ([GOOD, (230.0, math.nan)], 50.0, ERROR, 0),
    ([GOOD, (math.inf, 0.5)], 50.0, ERROR, 0),
    ([(230.0, -math.inf), GOOD], 50.0, ERROR, ERROR),
    ([GOOD, GOOD], math.nan, ERROR, ERROR),
    ([GOOD, GOOD], math.inf, ERROR, ERROR),
]
WHOLE, FIRST_ONLY = ([case[place] for case in CASES] for place in (2, 3))


def flawed_frames(first):
    return [wire.data(7, first + n, phasors, freq) for n, (phasors, freq, *_) in enumerate(CASES)]


def test_outputs_mark_the_blocks_that_carry_a_value_that_is_no_number(daemons):
    integers = 'format = "integer-polar"\nvoltage_range = 500\ncurrent_range = 500\n'
    outputs = "".join(
        f'[[output]]\nurl = "127.0.0.1:0"\nid = {id}\n{keys}'
        for id, keys in enumerate(["", integers, 'channels = ["V0"]\n'], 1)
    )
    with wire.Device(wire.cfg2(7, phasors=2)) as device:
        daemon = pdc.start(daemons, pdc.table(device), rest=outputs)
        consumers = [wire.Consumer(port, id) for id, port in enumerate(pdc.all_ports(daemon, 3), 1)]
        with consumers[0], consumers[1], consumers[2]:
            for consumer in consumers:
                consumer.start()
            pdc.ready(daemon, device)
            device.send(*flawed_frames(pdc.now_slot() - len(CASES)))
            stats = [[pdc.stats(raw, 1)[0] for raw in each.take(len(CASES))] for each in consumers]
        assert stats == [WHOLE, WHOLE, FIRST_ONLY]
        assert daemon.status()["inputs"][0]["invalid"] == len(CASES) - 1


def test_exports_and_the_report_agree_with_the_outputs(tmp_path):
    (capture := tmp_path / "capture.bin").write_bytes(b"".join([wire.cfg2(7, 2), *flawed_frames(FIRST)]))
    assert pdcd.load(capture)["7.stat"].tolist() == WHOLE
    assert [int(row["7.stat"]) for row in exported(capture, "--channel", "V0")] == FIRST_ONLY
    (report,) = json.loads(command("pdcd", "completeness", capture, "--json").stdout)["pmus"]
    assert (report["received"], report["good"]) == (len(CASES), 1)


def test_a_table_is_judged_only_on_the_columns_that_it_has(tmp_path):
    (table := tmp_path / "table.csv").write_text(
        "time,7.VA.mag,7.VB.mag,8.freq\n0.00,230,231,50\n0.02,230,,50\n0.04,inf,231,50\n0.06,230,231,50\n"
    )
    loaded = pdcd.load(table)
    assert loaded["7.stat"].tolist() == [0, ERROR, ERROR, 0]
    assert loaded["8.stat"].tolist() == [0] * 4


def test_a_channel_that_a_pmu_gained_later_does_not_spoil_its_earlier_blocks(tmp_path):
    parts = [wire.cfg2(7, 1), wire.data(7, FIRST), wire.data(7, FIRST + 1, [(math.nan, 0)])]
    parts += [wire.cfg2(7, 2), wire.data(7, FIRST + 2, [GOOD, GOOD])]
    parts += [wire.data(7, FIRST + 3, [GOOD, (math.nan, 0)])]
    (capture := tmp_path / "capture.bin").write_bytes(b"".join(parts))
    assert pdcd.load(capture)["7.stat"].tolist() == [0, ERROR, 0, ERROR]


def integer_frame(slot):
    return wire.frame(0x01, 7, struct.pack(">HHhhh", 0, 23_000, 5000, 10, 0), slot // 50, slot % 50 * 20_000)


def test_integers_with_no_scale_are_no_measurement_of_zero_volts(daemons, tmp_path):
    config = wire.cfg2(7, format=1, unit=0)
    (capture := tmp_path / "capture.bin").write_bytes(config + integer_frame(FIRST))
    (row,) = exported(capture)
    assert (row["7.stat"], row["7.V0.mag"], row["7.freq"]) == (str(ERROR), "", "50.01")
    with wire.Device(config) as device:
        daemon = pdc.start(daemons, pdc.table(device))
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            pdc.ready(daemon, device)
            device.send(integer_frame(pdc.now_slot()))
            raw = consumer.read()
        assert pdc.stats(raw, 1) == [ERROR]
        assert math.isnan(pdc.magnitudes(raw, 1)[0])

        def problem():
            device.send(integer_frame(pdc.now_slot()))
            return daemon.status()["inputs"][0]["problem"]

        eventually(lambda: 'the integer phasor "V0" a scale of 0' in problem())


def upstream_config(ids):
    blocks = b"".join(wire.cfg2(id)[20:-4] for id in ids)
    return wire.frame(0x31, 90, struct.pack(">IH", 1_000_000, len(ids)) + blocks + struct.pack(">h", 50))


def upstream_frame(slot):
    """A PMU that sends its frequency, two that send the deviation, and a padded block."""
    blocks = [(230.0, 50.25), (230.0, 0.25), (230.0, 0.0), (0.0, 0.0)]
    body = b"".join(struct.pack(">Hffff", 0, size, 0.0, freq, 0.0) for size, freq in blocks)
    return wire.frame(0x01, 90, body, slot // 50, slot % 50 * 20_000)


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("true", [(0, 50.25), (0, 50.25), (0, 50.0), (ERROR, 0.0)]),
        ("[2]", [(0, 50.25), (0, 50.25), (ERROR, 0.0), (ERROR, 0.0)]),
        ("[3]", [(0, 50.25), (ERROR, 0.25), (0, 50.0), (ERROR, 0.0)]),
    ],
)
def test_the_nominal_frequency_is_added_only_to_a_deviation(daemons, tmp_path, setting, expected):
    with wire.Device(upstream_config([1, 2, 3, 4])) as device:
        entry = f"{pdc.table(device)}\nfreq_is_deviation = {setting}"
        daemon = pdc.start(daemons, entry, rest=pdc.OUTPUT + '[archive]\npath = "archive"\n')
        with wire.Consumer(daemon.port, 100) as consumer:
            consumer.start()
            pdc.ready(daemon, device)
            device.send(upstream_frame(pdc.now_slot()))
            raw = consumer.read()
        daemon.stop()
    assert [struct.unpack_from(">H8xf", raw, 14 + 18 * block) for block in range(4)] == expected
    loaded = pdcd.load(tmp_path / "archive")
    assert [(loaded[f"{id}.stat"][0], loaded[f"{id}.freq"][0]) for id in (1, 2, 3, 4)] == expected


@pytest.mark.parametrize(
    ("phasor", "freq", "advice"),
    [(GOOD, 0.25, True), (GOOD, 0.0, True), ((0.0, 0.0), 0.0, False), (GOOD, 300.0, False)],
)
def test_status_advises_freq_is_deviation_only_where_it_would_help(daemons, phasor, freq, advice):
    with wire.Device(wire.cfg2(7)) as device:
        daemon = pdc.start(daemons, pdc.table(device))
        pdc.ready(daemon, device)

        def invalid_input():
            device.send(wire.data(7, pdc.now_slot(), [phasor], freq))
            return next((entry for entry in daemon.status()["inputs"] if entry["state"] == "invalid"), None)

        assert ("freq_is_deviation = [7]" in eventually(invalid_input)["problem"]) == advice

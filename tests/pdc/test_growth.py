"""An input that outgrows an output is left out of it, and the other PMUs keep their consumers."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from c37118 import Codec
from c37118.config_bytes import parse_config
from pdcd.model.pmu import InputDescription, pmus_of
from pdcd.model.signals import SignalList
from pdcd.outputs.capacity import Capacity
from pdcd.protocols.c37118.settings import C37118OutputSettings
from tests.support import wire
from tests.support.pdc import OUTPUT, now_slot, ready, start, table
from tests.support.processes import eventually

SERIAL = "serial:///dev/ttyS0?baud=115200"


def fleet(*inputs):
    """Each input is its one PMU's number of phasors, or a list with that number for each PMU."""
    descriptions = []
    for id, sizes in enumerate(inputs, 1):
        pmus = [SIZES[size] for size in (sizes if isinstance(sizes, list) else [sizes])]
        config = SimpleNamespace(id=id, rate=50, pmus=pmus)
        descriptions.append(InputDescription(f"in{id}", id, config))
    return SignalList([pmu for own in pmus_of(descriptions, 50) for pmu in own], 50, 100)


SIZES = {
    size: parse_config(wire.cfg2(1, phasors=size), 1).pmus[0]
    for size in (1, 2, 8, 30, 60, 100, 2000, 3000, 3260, 3271, 3272)
}


class Output:
    def __init__(self, folder=None, **keys):
        self.capacity = Capacity()
        self.settings = C37118OutputSettings(id=100, **keys)
        self.folder = folder

    def leaves_out(self, *inputs, has_cfg2_client=False):
        fitted, self.problem = self.capacity.fit(fleet(*inputs), self.settings, self.folder, has_cfg2_client)
        return sorted({*range(1, len(inputs) + 1)} - {pmu.origin.stream_id for pmu in fitted.pmus})


@pytest.mark.parametrize("has_run", [False, True])
@pytest.mark.parametrize(
    ("keys", "grown", "cause"),
    [
        ({}, 3272, "CFG-2"),
        ({"url": "udp-push://127.0.0.1:4713"}, [3260, 8], "65507"),
        ({}, [3000] * 3, "65535"),
        ({}, [8] * 1000, "65535"),
        ({"cfg3": True}, [3000] * 3, "65535"),
        ({"url": SERIAL}, 30, "baud"),
    ],
)
def test_the_input_that_breaks_a_limit_is_left_out_until_it_fits(keys, grown, cause, has_run):
    output = Output(**keys)
    if has_run:
        assert output.leaves_out(1, 1, 1) == []
    assert output.leaves_out(1, grown, 1) == [2]
    assert output.problem.startswith("input in2, ID 2 is left out")
    assert cause in output.problem
    assert output.leaves_out(2, grown, 1, 2) == [2]
    assert output.leaves_out(2, 2, 1, 2) == []
    assert not output.problem


def test_the_input_that_grew_most_goes_and_not_the_largest_or_the_last_to_change():
    output = Output()
    assert output.leaves_out([8] * 330, 1) == []
    assert output.leaves_out([8] * 330, [8] * 20, has_cfg2_client=True) == [2]
    output = Output()
    assert output.leaves_out(1, 3260) == []
    assert output.leaves_out(30, 3260) == [2]


def test_two_giants_are_both_left_out():
    assert Output().leaves_out(3272, 1, 3272) == [1, 3]


@pytest.mark.parametrize("inputs", [[8] * 345, [8] * 500, [[8] * 500, 8], [*[8] * 500, 3000], [2000, 2000]])
def test_a_large_fleet_is_served_whole_to_cfg3_clients(inputs):
    output = Output()
    assert output.leaves_out(8) == []
    assert output.leaves_out(*inputs) == []


def test_one_cfg2_client_does_not_keep_a_large_fleet_out():
    assert Output().leaves_out(*[8] * 500, has_cfg2_client=True) == []


def test_an_output_that_is_declared_for_cfg3_carries_a_giant():
    assert Output(cfg3=True).leaves_out(1, 3272, has_cfg2_client=True) == []


def test_an_input_stays_left_out_after_a_restart(tmp_path):
    """Its size alone does not tell it from a large fleet, and no client has come yet."""
    output = Output(tmp_path)
    assert output.leaves_out(8, 8) == []
    assert output.leaves_out(8, [8] * 400, has_cfg2_client=True) == [2]
    eventually(lambda: any(path.read_text() for path in tmp_path.iterdir()))
    output = Output(tmp_path)
    assert output.leaves_out(8) == []
    assert output.leaves_out(8, [8] * 400) == [2]
    assert output.leaves_out(8, 8) == []
    eventually(lambda: not any(tmp_path.iterdir()))


def test_a_cfg2_consumer_stays_when_an_input_returns_with_3272_phasors(daemons):
    def next_layout():
        raw = consumer.read()
        while raw[1] != 0x31:
            raw = consumer.read()
        return [(pmu.id, len(pmu.phasors)) for pmu in Codec().decode(raw).config.pmus]

    with wire.Device(wire.cfg2(1)) as one, wire.Device(wire.cfg2(2)) as two:
        daemon = start(
            daemons, table(one), table(two), rest=OUTPUT + "change_notice_s = 0", pdc="wait_ms = 50"
        )
        with wire.Consumer(daemon.port, 100) as consumer:
            eventually(lambda: daemon.status()["outputs"][0]["pmus"] == [1, 2])
            consumer.start()
            ready(daemon, one, two)
            assert daemon.status()["outputs"][0]["clients"][0]["config"] == "CFG2"
            two.config = wire.cfg2(2, phasors=3272)
            two.hang_up()
            assert next_layout() == [(1, 1)]
            daemon.wait_for_log("ID 2 is left out")
            assert "ID 2 is left out" in daemon.status()["outputs"][0]["problem"]
            one.config = wire.cfg2(1, phasors=2)
            one.send(one.config)
            assert next_layout() == [(1, 2)]
            one.send(wire.data(1, now_slot(), [(7.0, 0), (8.0, 0)]))
            assert len(consumer.read()) == 42


def test_an_input_that_is_left_out_does_not_stand_in_the_way_of_a_reload(daemons):
    with ExitStack() as stack:
        devices = [stack.enter_context(wire.Device(wire.cfg2(id, phasors=3000))) for id in (1, 2, 3)]
        rest = OUTPUT + "cfg3 = true\nchange_notice_s = 0"
        daemon = start(daemons, *map(table, devices), rest=rest, pdc="wait_ms = 50")
        daemon.wait_for_log("is left out")
        daemon.reload("wait_ms = 50", "wait_ms = 60")
        assert daemon.status()["reloads_failed"] == 0
        daemon.reload("id = 100", "id = 101")  # another output, which the operator can still split
        assert daemon.status()["reloads_failed"] == 1

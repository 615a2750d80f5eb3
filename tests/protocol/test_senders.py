"""Whose datagrams are used, on a made-up clock."""

import pytest

from c37118.net.senders import SenderChoice, Verdict
from tests.support import wire

OLD, NEW, THIRD = (("192.0.2.1", port) for port in (1, 2, 3))
START = 50 * 1_700_000_000
DAY = 50 * 86_400


def send(choice, address, step, clock=0, delay=0):
    """Judge the frame of the step'th slot, from a clock and with a delay that are given in slots."""
    return choice.judge(wire.data(7, START + step + clock), address, (step + delay) / 50)


@pytest.mark.parametrize("clock", [0, DAY, -START])
@pytest.mark.parametrize("late_at", [11, 40, 80])
def test_a_late_datagram_from_the_old_port_locks_nobody_out(clock, late_at):
    choice = SenderChoice()
    send(choice, OLD, 7)
    choice.judge(wire.cfg2(7), NEW, 0.19)
    verdicts = []
    for step in range(10, 200):
        if step == late_at:
            for old in (8, 9):
                send(choice, OLD, old, delay=step - old)
        verdicts.append(send(choice, NEW, step, clock))
        assert choice.rival is None
    assert set(verdicts[85:]) == {Verdict.USE}
    assert send(choice, OLD, 300) is Verdict.USE  # nor is the old port barred


@pytest.mark.parametrize("clock", [0, DAY, -DAY])
def test_a_device_that_sends_alongside_never_takes_over(clock):
    choice = SenderChoice()
    for step in range(150):
        assert (send(choice, OLD, step), send(choice, NEW, step, clock)) == (Verdict.USE, Verdict.REFUSE)
    assert (send(choice, NEW, 9999, clock), choice.rival) == (Verdict.REFUSE, NEW)
    assert send(choice, THIRD, 9999) is Verdict.USE


def test_replies_may_come_from_the_command_port_while_data_comes_from_another():
    choice = SenderChoice()
    choice.command_port = OLD
    for step in range(200):
        assert (choice.judge(wire.cfg2(7), OLD, step / 50), send(choice, NEW, step)) == (Verdict.USE,) * 2
    assert choice.judge(wire.cfg2(7), THIRD, 4) is Verdict.REFUSE

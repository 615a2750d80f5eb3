"""The IDs by which the broker drops copies, when time goes wrong."""

from pdcd.protocols.nats.message_ids import MessageIds
from tests.support.archives import FIRST

SLOT = 20_000_000  # ns


class Publisher:
    def __init__(self, latency_slots=2):
        self.ids = MessageIds("s", lambda: self.now)
        self.latency_slots = latency_slots

    def send(self, stamps, at=None, is_leap=False):
        """The first stamp is sent at the host's slot `at`, or else in its own time."""
        found = []
        for count, slot in enumerate(stamps):
            self.now = (FIRST + (slot if at is None else at + count) + self.latency_slots) * SLOT
            found.append(self.ids.next_id((FIRST + slot) * SLOT, is_leap))
        return found


def test_an_id_is_the_subject_and_the_time_also_when_late_or_out_of_order():
    expected = [f"s/2027-01-15T12:00:00.0{digit}0000Z" for digit in (0, 4, 2)]
    for latency_slots in (-10, 2, 10**9):
        assert Publisher(latency_slots).send([0, 2, 1]) == expected


def test_slots_that_are_ahead_leave_the_plain_ids_to_the_true_ones():
    for lead in (45, 400, 10**7):
        misled = Publisher()
        true_slots = range(lead, lead + 100)
        wrong = misled.send(true_slots, at=0)
        assert misled.send(true_slots) == Publisher().send(true_slots)
        assert not set(wrong) & set(Publisher().send(true_slots))


def test_a_pair_agrees_on_each_lap_of_a_loop_and_no_lap_is_lost():
    first, second = Publisher(), Publisher(3)
    starts = range(0, 1200, 100)
    laps = [first.send(range(100), at) for at in starts]
    assert len({id for lap in laps for id in lap}) == 1200
    assert [second.send(range(100), at) for at in starts] == laps
    restarted = Publisher()
    later = [restarted.send(range(100), at) for at in (2000, 2100)]
    assert not set(later[1]) & {id for lap in laps for id in lap}


def test_ids_are_plain_again_after_a_wrong_host_and_its_pmus_step_back():
    publisher = Publisher()
    wrong = publisher.send(range(400, 500))
    true, plain = publisher.send(range(100, 600)), Publisher().send(range(100, 600))
    assert not set(wrong) & set(true)
    assert (true[:300], true[400:]) == (plain[:300], plain[400:])


def test_a_leap_second_is_neither_ahead_nor_a_repeat():
    publisher = Publisher()
    leap = publisher.send(range(50), at=-50, is_leap=True)
    assert leap == [f"{id}/leap" for id in publisher.send(range(50))]

"""Random fleets with faults, and a plain model of what the rules of docs/alignment.md promise for them.

The model knows the truth of each PMU, and nothing of the aligner. It asks only what the rules promise. So it
excuses an output while the rules let it follow a wrong clock, and for 5 s after that.

`python -m tests.support.random_fleets COUNT [FIRST_SEED]` runs so many fleets.
"""

import random
import sys
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

from tests.support.scripted import DAY, UNSYNCHRONISED, Bench, Frame

FAULTS_FROM, FAULTS_UNTIL = 7, 12  # s; by then the slowest PMU has been heard for a while
END = 25
JITTER = 0.008
RECOVERY = 5
FAR_ERRORS = [12, 18, 3600, DAY, -3600, -DAY, -1024 * 7 * DAY]
KINDS = ["right"] * 5 + [
    "outage",
    "backlog",
    "late start",
    "jump",
    "far",
    "mended",
    "near",
    "drift",
    "unlocked",
]


@dataclass
class Pmu:
    kind: str
    latency: float
    frames: list = field(default_factory=list)
    error: float = 0.0
    fault: tuple = (0, 0)  # in the seconds of measurement

    def is_far_off(self, frame):
        return self.kind in ("far", "mended", "unlocked") and frame.stamp != frame.count

    def ahead_at(self, time):
        if self.kind == "drift":
            return self.error * time + abs(self.error * time) / 10
        return self.error if self.kind == "near" else 0

    @property
    def is_doubtful(self):
        """Its clock is too little off for anyone to be sure."""
        return self.kind in ("near", "drift")


def random_pmu(rng, number, rate):
    pmu = Pmu(rng.choice(KINDS), 0.02 * 250 ** rng.random() ** 2)
    begin = rng.uniform(FAULTS_FROM, FAULTS_UNTIL - 1) - pmu.latency
    pmu.fault = (begin, begin + rng.uniform(0.2, 2.5 if pmu.kind == "jump" else 5))
    pmu.error = {
        "jump": rng.choice([0.4, 1, 4, -0.4, -1, -4, *FAR_ERRORS]),
        "near": rng.choice([1, 2, -1, -2]),
        "drift": rng.choice([1e-4, 1e-2, -1e-4, -1e-2]),
    }.get(pmu.kind, rng.choice(FAR_ERRORS))
    arrival = 0
    for count in range(END * rate):
        time = count / rate
        in_fault = pmu.fault[0] <= time < pmu.fault[1]
        if (pmu.kind == "outage" and in_fault) or (pmu.kind == "late start" and time < pmu.fault[0]):
            continue
        is_wrong = {"jump": in_fault, "mended": time < pmu.fault[0]}.get(
            pmu.kind, pmu.kind in ("far", "near", "unlocked")
        )
        error = pmu.error * time if pmu.kind == "drift" else pmu.error * is_wrong
        sent = pmu.fault[1] if pmu.kind == "backlog" and in_fault else time
        # A drifting PMU reports by its own clock, so its stamps stay in sequence and its frames come early.
        due = sent + pmu.latency - (error if pmu.kind == "drift" else 0)
        arrival = max(arrival + 1e-5, due + rng.uniform(0, JITTER))
        stamp = count if pmu.kind == "drift" else count + round(error * rate)
        pmu.frames.append(Frame(arrival, number, count, stamp, UNSYNCHRONISED * (pmu.kind == "unlocked")))
    return pmu


class Fleet:
    def __init__(self, seed):
        rng = random.Random(seed)
        self.rate = rng.choice([10] * 18 + [25, 50])
        self.pmus = [random_pmu(rng, number, self.rate) for number in range(rng.randint(1, 7))]
        everyone = range(len(self.pmus))
        self.outputs = [
            (sorted(rng.sample(everyone, rng.randint(1, len(everyone)))), rng.choice([0.1, 0.2, 1, 6]))
            for _ in range(rng.randint(1, 3))
        ]
        errors = [0, 0, 0, 0, 0.3, -0.3, 0.9, -2, 3600 * 5, -40 * DAY]
        self.host_errors = (
            rng.choice(errors),
            rng.choice([*errors, 40 * DAY]) if rng.random() < 0.3 else None,
        )
        self.host_step = sorted(rng.uniform(FAULTS_FROM, FAULTS_UNTIL) for _ in range(2))
        self.is_disciplined = self.host_errors == (0, None) and rng.random() < 0.5
        begin = rng.uniform(FAULTS_FROM, FAULTS_UNTIL - 1)
        end = begin + rng.uniform(0.1, 4)
        # Frames that are read after a stall do not show when they came, so a jump forward is like a loss.
        hides_a_jump = any(
            pmu.kind == "jump" and pmu.error > 0 and begin - 0.2 < pmu.fault[0] + pmu.latency < end
            for pmu in self.pmus
        )
        self.stalls = [(begin, end)] if rng.random() < 0.2 and not hides_a_jump else []
        self.disconnects = rng.random() < 0.5

    def host_error(self, time):
        usual, stepped = self.host_errors
        return stepped if stepped is not None and self.host_step[0] <= time < self.host_step[1] else usual

    def run(self):
        bench = Bench(
            len(self.pmus), self.outputs, self.rate, self.host_error, disciplined=self.is_disciplined
        )
        actions = []
        for number, pmu in enumerate(self.pmus):
            if self.disconnects and pmu.kind in ("outage", "late start"):
                down, up = pmu.fault if pmu.kind == "outage" else (-pmu.latency, pmu.fault[0])
                if not any(
                    start - 0.1 <= time + pmu.latency < end + 0.1
                    for start, end in self.stalls
                    for time in (down, up)
                ):
                    actions.append((down + pmu.latency + 2 * JITTER, partial(bench.disconnect, number)))
                    actions.append((up + pmu.latency, partial(bench.connect, number)))
        return bench.play(*(pmu.frames for pmu in self.pmus), end=END, stalls=self.stalls, actions=actions)

    def __str__(self):
        lines = [f"{self.rate}/s, outputs {self.outputs}, host {self.host_errors} in {self.host_step}"]
        lines.append(
            f"disciplined {self.is_disciplined}, stalls {self.stalls}, disconnects {self.disconnects}"
        )
        lines += [
            f"  {n}: {p.kind}, latency {p.latency:.3f}, error {p.error}, in {p.fault}"
            for n, p in enumerate(self.pmus)
        ]
        return "\n".join(lines)


def up_again(pmu):
    return pmu.fault[pmu.kind == "outage"] + pmu.latency + 1e-6


def misled_seconds(fleet, chosen):
    """The whole seconds in which the rules let this output be on a wrong time, or on its way back."""
    pmus = [fleet.pmus[number] for number in chosen]

    def seconds_with(pmu, wanted):
        return {int(frame.arrival * 4) for frame in pmu.frames if wanted(pmu, frame)}

    right = [seconds_with(p, lambda p, f: f.stamp == f.count or p.is_doubtful) for p in pmus]
    wrong = [seconds_with(p, lambda p, f: p.is_far_off(f) and not f.stat) for p in pmus]
    has_only_unlocked = all(pmu.kind == "unlocked" for pmu in pmus)
    first_right = min(
        (min(own) for own, pmu in zip(right, pmus, strict=True) if own and not pmu.is_doubtful),
        default=4 * END,
    )
    misled = set()
    for quarter in range(4 * END):
        is_host_right = all(abs(fleet.host_error(quarter / 4 + ago)) <= 2 for ago in (-0.25, 0, 0.125, 0.25))
        is_anchored = is_host_right and quarter > first_right + 3
        right_count = sum(own >= set(range(quarter - 3, quarter + 1)) for own in right)
        wrong_count = sum(bool(own & set(range(quarter - 8, quarter + 1))) for own in wrong)
        if has_only_unlocked or (wrong_count and wrong_count >= right_count and not is_anchored):
            misled.update(range(quarter // 4, quarter // 4 + RECOVERY + 1))
    return misled


def check(fleet, bench):
    """Return the broken promises, each with its rule; and how many frames each promise was checked on."""
    broken, checked = [], Counter()
    archived, rate = bench.archived(), fleet.rate
    delivered_anywhere, ever_misled = set(), set()
    for output, ((chosen, wait), sent) in enumerate(zip(fleet.outputs, bench.sent, strict=True)):
        misled = misled_seconds(fleet, chosen)
        ever_misled |= misled
        carried = {(n, count): slot for _, slot, counts in sent for n, count in counts.items()}
        delivered_anywhere |= carried.keys()
        left_at = {slot: time for time, slot, _ in sent}
        usable = [
            fleet.pmus[number] for number in chosen if fleet.pmus[number].kind not in ("far", "unlocked")
        ]
        first_heard = min((pmu.frames[0].arrival for pmu in usable), default=0)

        for time, slot, counts in sent:
            for number, count in counts.items():
                pmu = fleet.pmus[number]
                if count != slot and pmu.kind == "jump":
                    broken.append(f"5: output {output} sent a jumped frame of {number} at {time:.2f}")
                elif count != slot and not pmu.is_doubtful and int(time) not in misled:
                    rule = 3 if pmu.kind == "unlocked" else 1
                    broken.append(f"{rule}: output {output} sent a far-off frame of {number} at {time:.2f}")

        steps = [after for before, after in pairwise(sent) if after.slot != before.slot + 1]
        window = list(bench.windows)[output]
        if len(steps) > window.steps or (window.steps and not bench.aligner.jumps):
            broken.append(f"6: output {output} has a step that is not counted")
        with_data = [entry.time for entry in sent if entry.counts]
        for step in steps:
            is_excused = misled.intersection(range(int(step.time - wait), int(step.time) + 1))
            if with_data and step.time > with_data[0] and not is_excused:
                broken.append(f"2: output {output} stepped at {step.time:.2f} with no wrong clock to blame")

        # The wait may start with the first frame that could be right, or when that frame was due.
        def earliest_start(slot, usable=usable):
            return slot / rate + min(pmu.latency - pmu.ahead_at(slot / rate) for pmu in usable)

        for number in chosen:
            pmu = fleet.pmus[number]
            # A PMU whose clock is mended needs a moment to be believed.
            believed = pmu.fault[0] + RECOVERY if pmu.kind == "mended" else 0
            for frame in pmu.frames if pmu.kind not in ("far", "unlocked") and not pmu.is_doubtful else ():
                is_in_time = frame.arrival < earliest_start(frame.count) + wait - 2 * JITTER
                is_excused = misled.intersection(
                    range(int(frame.count / rate), int(frame.arrival + wait) + 1)
                )
                if frame.stamp != frame.count or frame.count / rate < believed or frame.arrival > END - 7:
                    continue
                # Slots do not wait for an input that is down, nor for one that has never been heard from.
                left = left_at.get(frame.count, 0 if sent and frame.count < sent[0].slot <= 6 * rate else END)
                was_down = fleet.disconnects and pmu.kind in ("outage", "late start") and left < up_again(pmu)
                if is_in_time and not (is_excused or was_down or left < first_heard + 0.3):
                    checked["right frames within the wait"] += 1
                    if carried.get((number, frame.count)) != frame.count:
                        broken.append(f"4: output {output} lost frame {frame.count} of {number}")

        if not all(pmu.is_doubtful for pmu in usable) and END - 1 not in misled:
            checked["outputs after their faults"] += 1
            if not any(time > END - 2 for time in with_data):
                broken.append(f"6: output {output} has not come back")

    for number, pmu in enumerate(fleet.pmus):
        frames = [frame for frame in pmu.frames if frame.arrival <= END]
        if [entry[:2] for entry in archived[number]] != [(frame.count, frame.stamp) for frame in frames]:
            broken.append(f"7: the archive does not have each frame of {number} once")
            continue
        is_carried = any(number in chosen for chosen, _ in fleet.outputs)
        for frame, (_, _, is_marked) in zip(frames, archived[number], strict=True):
            is_sent, is_wrong = (number, frame.count) in delivered_anywhere, frame.stamp != frame.count
            checked["wrong stamps" if is_wrong else "right stamps"] += 1
            is_clear = is_carried and not pmu.is_doubtful and int(frame.arrival) not in ever_misled
            is_new = pmu.kind == "mended" and 0 <= frame.count / rate - pmu.fault[0] < RECOVERY
            if is_marked and is_sent:
                broken.append(f"7: frame {frame.count} of {number} was sent, and is wrong in the archive")
            elif is_marked != is_wrong and (is_clear or (pmu.kind == "jump" and is_wrong)) and not is_new:
                broken.append(
                    f"7: frame {frame.count} of {number} is {'not ' * is_wrong}marked in the archive"
                )
    return broken, checked


def main(count, first_seed=0):
    totals, failures = Counter(), 0
    for seed in range(first_seed, first_seed + count):
        fleet = Fleet(seed)
        broken, checked = check(fleet, fleet.run())
        totals += checked
        if broken:
            failures += 1
            print(
                f"seed {seed}: {len(broken)} broken, from rule {broken[0]} to {broken[-1]}\n{fleet}",
                flush=True,
            )
    print(f"{count} fleets, {failures} with a broken rule. Checked: {dict(totals)}")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))

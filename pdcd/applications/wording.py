"""What the applications find, in words."""

from pdcd.applications.localization import WIDE
from pdcd.model.records import Record
from synchrod.text import listing

#: Of an event's peak, by its signal.
UNITS = {"voltage": "V", "frequency": "Hz", "rocof": "Hz/s"}
_MOST_NAMED = 12


def describe_place(event: Record) -> str:
    """Return where an event lies, such as "Sub 2 (PMU 3, 4, 5)" or "28 of 35 PMUs"."""
    if event["scope"] == WIDE:
        return f"{len(event['pmus'])} of {event['healthy']} PMUs"
    pmus = listing(event["pmus"], _MOST_NAMED)
    if event["substations"]:
        return f"{', '.join(event['substations'])} (PMU {pmus})"
    return f"PMU {pmus}"


def describe_finding(record: Record) -> str:
    """Return one line that says what was found, without its times."""
    if record["type"] == "event":
        return f"{record['signal']} event, {record['scope']}: {describe_place(record)}"
    if record["type"] == "oscillation":
        mode = f"{record['frequency']:.2f} Hz, damping {record['least_damping_percent']:z.1f} %"
        return f"oscillation at {mode}, clearest in {record['column']}"
    if record["type"] == "limit":
        return _describe_limit(record)
    if record["type"] == "trigger":
        station = f" ({record['station']})" if record["station"] else ""
        return f"PMU {record['pmu']}{station} has triggered: {record['reason']}"
    if record["type"] == "bad-data":
        return f'bad data: "{record["channel"]}" is left out of the state'
    if record["type"] == "observability":
        return f"unobservable buses: {listing(record['unobservable'])}"
    return _describe_out_of_step(record)


def _describe_limit(record: Record) -> str:
    side = "below" if record["below"] is not None and record["worst"] < record["below"] else "above"
    unit = f" {record['unit']}" if record["unit"] else ""
    passed = f"{record['signal']} {side} {record[side]:.9g}{unit}"
    return f"{record['name']}: {passed}, at worst {record['worst']:.6g}{unit}"


def _describe_out_of_step(record: Record) -> str:
    if record["state"] == "warning":
        seconds = record["seconds_to_slip"]
        return f"{record['pair']} is at {record['angle']:.0f}°, and may slip in {seconds:.2f} s"
    return f"{record['pair']} is out of step, with the electrical centre at {record['centre_percent']:.0f} %"


def describe_notice(record: Record) -> str:
    """Return a finding's line for the log, with its start, and whether it is revised or has ended."""
    text = f"{describe_finding(record)} (from {record['start']})"
    if record.get("cleared") is False:
        return f"no longer watched, and not cleared: {text}"
    if record["state"] in ("revised", "ended"):
        return f"{record['state']}: {text}"
    return text

"""What the applications find, in words."""

from pdcd.applications.localization import WIDE
from pdcd.model.records import Record
from synchrod.text import listing

UNITS = {"voltage": "V", "frequency": "Hz", "rocof": "Hz/s"}
_MOST_NAMED = 12


def describe_place(event: Record) -> str:
    if event["scope"] == WIDE:
        return f"{len(event['pmus'])} of {event['healthy']} PMUs"
    pmus = listing(event["pmus"], _MOST_NAMED)
    return f"{', '.join(event['substations'])} (PMU {pmus})" if event["substations"] else f"PMU {pmus}"


def describe_finding(record: Record) -> str:
    if record["type"] == "event":
        return f"{record['signal']} event, {record['scope']}: {describe_place(record)}"
    if record["type"] == "oscillation":
        mode = f"{record['frequency']:.2f} Hz, damping {record['least_damping_percent']:z.1f} %"
        return f"oscillation at {mode}, clearest in {record['column']}"
    if record["type"] == "bad-data":
        return f'bad data: "{record["channel"]}" is left out of the state'
    if record["type"] == "observability":
        return f"unobservable buses: {listing(record['unobservable'])}"
    if record["state"] == "warning":
        seconds = record["seconds_to_slip"]
        return f"{record['pair']} is at {record['angle']:.0f}°, and may slip in {seconds:.2f} s"
    return f"{record['pair']} is out of step, with the electrical centre at {record['centre_percent']:.0f} %"


def describe_notice(record: Record) -> str:
    prefix = f"{record['state']}: " * (record["state"] in ("revised", "ended"))
    return f"{prefix}{describe_finding(record)} (from {record['start']})"

"""Prometheus metrics, derived from a status snapshot at scrape time.

The real-time path only adds to plain integers; nothing here is called for each frame.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Literal

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric as Family

Status = dict[str, Any]

# The upper bounds of the buckets, in seconds.
_BOUNDS = (
    0.0001,
    0.00025,
    0.0005,
    0.001,
    0.002,
    0.005,
    0.01,
    0.02,
    0.025,
    0.03,
    0.04,
    0.07,
    0.14,
    0.3,
    0.7,
    2.0,
)


class Histogram:
    """Counts durations in fixed buckets from 0.1 ms to 2 s."""

    def __init__(self) -> None:
        self._counts = [0] * (len(_BOUNDS) + 1)
        self._sum = 0.0

    def observe(self, seconds: float) -> None:
        """Count one duration. A negative one adds nothing to the sum."""
        self._counts[bisect_left(_BOUNDS, seconds)] += 1
        self._sum += max(seconds, 0.0)

    def snapshot(self) -> Status:
        """Return the count, the sum in seconds, and the cumulative count up to each bound."""
        totals = list(accumulate(self._counts))
        buckets = dict(zip([*map(str, _BOUNDS), "+Inf"], totals, strict=True))
        return {"count": totals[-1], "sum": self._sum, "buckets": buckets}


@dataclass(frozen=True)
class Metric:
    """One Prometheus metric, and the status key that holds its value."""

    name: str
    type: Literal["counter", "gauge", "histogram"]
    key: str  # in the status
    help: str


@dataclass(frozen=True)
class MetricGroup:
    """Metrics that are read from the same part of the status.

    An empty `path` means the status itself, and `a.b` a part of it. A list gives a series for each entry.
    """

    path: str
    labels: Mapping[str, str]  # label name to key
    metrics: Sequence[Metric]


def output_metrics(program: str) -> MetricGroup:
    """Return the metrics of a daemon's outputs, labelled by URL and ID."""
    prefix = f"{program}_output"
    return MetricGroup(
        "outputs",
        {"output": "url", "id": "id"},
        (
            Metric(f"{prefix}_clients", "gauge", "client_count", "Connected clients"),
            Metric(f"{prefix}_frames_sent_total", "counter", "sent", "Data frames, summed over clients"),
            Metric(f"{prefix}_frames_dropped_total", "counter", "dropped", "Dropped for slow clients"),
            Metric(f"{prefix}_clients_refused_total", "counter", "refused", "Not allowed, or too many"),
            Metric(f"{prefix}_commands_ignored_total", "counter", "ignored", "Wrong ID, unknown, too fast"),
        ),
    )


def reload_metrics(program: str) -> MetricGroup:
    """Return the counters of reloads that succeeded and that failed."""
    done = Metric(f"{program}_reloads_total", "counter", "reloads", "Settings reloaded on SIGHUP")
    failed = Metric(
        f"{program}_reloads_failed_total", "counter", "reloads_failed", "Reloads that were refused"
    )
    return MetricGroup("", {}, (done, failed))


_PROCESS = ProcessCollector(registry=None)


@dataclass
class _Scrape:
    program: str
    groups: Iterable[MetricGroup]
    status: Status

    def collect(self) -> Iterator[Family]:
        info = GaugeMetricFamily(f"{self.program}_build_info", "Always 1", labels=["version"])
        info.add_metric([self.status["version"]], 1)
        yield info
        for group in self.groups:
            entries = _entries(self.status, group.path)
            labelled = [([str(entry[key]) for key in group.labels.values()], entry) for entry in entries]
            for metric in group.metrics:
                yield _family(metric, list(group.labels), labelled)
        yield from _PROCESS.collect()


def _entries(status: Status, path: str) -> list[Status]:
    """Return the parts of the status at a dotted path: one, each of a list, or none if it is missing."""
    found: Any = status
    for key in filter(None, path.split(".")):
        if not found:
            break
        found = found.get(key)
    if isinstance(found, dict):
        return [found]
    return found or []


def _family(metric: Metric, names: list[str], labelled: list[tuple[list[str], Status]]) -> Family:
    values = [(labels, entry[metric.key]) for labels, entry in labelled if metric.key in entry]
    if metric.type == "histogram":
        histogram = HistogramMetricFamily(metric.name, metric.help, labels=names)
        for labels, value in values:
            histogram.add_metric(labels, list(value["buckets"].items()), value["sum"])
        return histogram
    kind = CounterMetricFamily if metric.type == "counter" else GaugeMetricFamily
    family = kind(metric.name, metric.help, labels=names)
    for labels, value in values:
        family.add_metric(labels, float("nan" if value is None else value))
    return family


def render_metrics(program: str, groups: Iterable[MetricGroup], status: Status) -> bytes:
    """Return the groups' metrics and those of the process, in Prometheus's text format."""
    return generate_latest(_Scrape(program, groups, status))

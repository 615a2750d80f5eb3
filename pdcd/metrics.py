"""pdcd's metrics, and where each stands in /status."""

from synchrod.metrics import Metric, MetricGroup, output_metrics, reload_metrics

_FRAME_COUNTS = {
    "received": "Good data frames",
    "missing": "Slots that left without this input's frame",
    "filled": "Missing frames that were filled",
    "late": "Frames that came after their slot had left",
    "early": "Frames stamped too far in the future",
    "duplicate": "Second frames for one slot",
    "redundant": "Further copies that redundant paths brought",
    "skipped": "Frames between slots, or overtaken by a change of layout or time",
    "off_grid": "Frames whose time stamp was moved to the nearest slot",
    "rejected": "Frames with a foreign ID, a wrong size or an unreadable body",
}
_INPUT = (
    Metric("pdcd_input_connected", "gauge", "connected", "1 while connected and configured"),
    Metric("pdcd_input_paths_up", "gauge", "paths_up", "Its paths that are connected and agree"),
    *(Metric(f"pdcd_input_frames_{key}_total", "counter", key, text) for key, text in _FRAME_COUNTS.items()),
    Metric("pdcd_input_crc_errors_total", "counter", "crc_errors", "Frames with a bad checksum"),
    Metric("pdcd_input_junk_bytes_total", "counter", "junk_bytes", "Bytes that were part of no good frame"),
    Metric("pdcd_input_connects_total", "counter", "connects", "Connections that gave a configuration"),
    Metric("pdcd_input_latency_seconds", "gauge", "latency_seconds", "Arrival minus time stamp, typically"),
    Metric(
        "pdcd_input_clock_skew_seconds", "gauge", "clock_skew_seconds", "Time stamp minus arrival, at best"
    ),
)
_PDC = (
    Metric("pdcd_slots_total", "counter", "slots", "Slots published"),
    Metric("pdcd_slots_incomplete_total", "counter", "slots_incomplete", "Slots with an input missing"),
    Metric("pdcd_time_jumps_total", "counter", "time_jumps", "Jumps of the stream's time"),
    Metric(
        "pdcd_slot_wait_seconds", "histogram", "wait_seconds", "From a slot's first arrival to its sending"
    ),
)

GROUPS = (
    MetricGroup("", {}, _PDC),
    MetricGroup("inputs", {"input": "name", "id": "id"}, _INPUT),
    output_metrics("pdcd"),
    reload_metrics("pdcd"),
)

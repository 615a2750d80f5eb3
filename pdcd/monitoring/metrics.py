"""pdcd's metrics, and where each stands in /status."""

from pdcd.monitoring import application_metrics
from synchrod.metrics import Metric, MetricGroup, output_metrics, reload_metrics

_FRAME_COUNTS = {
    "received": "Good data frames",
    "missing": "Slots that left without this input's frame",
    "filled": "Missing frames that were filled",
    "invalid": "Frames with a block that is marked as invalid",
    "unsynchronised": "Frames with a block that is marked as unsynchronised",
    "late": "Frames that came after their slot had left",
    "early": "Frames stamped too far in the future",
    "duplicate": "Second frames for one slot",
    "redundant": "Further copies that redundant paths brought",
    "skipped": "Frames between slots, or overtaken by a change of layout or time",
    "off_grid": "Frames whose time stamp was moved to the nearest slot",
    "rejected": "Frames with a foreign ID, a wrong size or an unreadable body, or of a UDP flood",
}
_INPUT = (
    Metric("pdcd_input_connected", "gauge", "connected", "1 while connected and configured"),
    Metric("pdcd_input_paths_up", "gauge", "paths_up", "Its paths that are connected and agree"),
    Metric("pdcd_input_completeness_ratio", "gauge", "completeness", "Share of its recent frames that came"),
    Metric("pdcd_input_lossy", "gauge", "lossy", "1 while it keeps losing frames on the way"),
    Metric("pdcd_input_corrupt", "gauge", "corrupt", "1 while its frames keep failing their checksums"),
    Metric("pdcd_input_slowed", "gauge", "slowed", "1 while it sends at a lower rate than it says"),
    *(Metric(f"pdcd_input_frames_{key}_total", "counter", key, text) for key, text in _FRAME_COUNTS.items()),
    Metric("pdcd_input_pmus_invalid", "gauge", "pmus_invalid", "Its PMUs that send no valid data now"),
    Metric("pdcd_input_pmus_unsynchronised", "gauge", "pmus_unsynchronised", "Its other PMUs with no lock"),
    Metric(
        "pdcd_input_pmus_doubtful", "gauge", "pmus_doubtful", "Its PMUs that fail a check of their values"
    ),
    Metric("pdcd_input_crc_errors_total", "counter", "crc_errors", "Frames with a bad checksum"),
    Metric("pdcd_input_junk_bytes_total", "counter", "junk_bytes", "Bytes that were part of no good frame"),
    Metric("pdcd_input_connects_total", "counter", "connects", "Connections that gave a configuration"),
    Metric("pdcd_input_latency_seconds", "gauge", "latency_seconds", "Arrival minus time stamp, typically"),
    Metric(
        "pdcd_input_clock_skew_seconds", "gauge", "clock_skew_seconds", "Time stamp minus arrival, at best"
    ),
)
_PMU_LABELS = {"input": "input", "id": "id", "pmu": "pmu", "station": "station"}
_PMU = (Metric("pdcd_pmu_frequency_hertz", "gauge", "frequency", "In its newest frame, if that is valid"),)
_DOUBT = (Metric("pdcd_pmu_doubtful", "gauge", "doubtful", "1 while the PMU fails this check of its values"),)
_PDC = (
    Metric("pdcd_slots_total", "counter", "slots", "Slots published"),
    Metric("pdcd_slots_incomplete_total", "counter", "slots_incomplete", "Slots with an input missing"),
    Metric("pdcd_time_jumps_total", "counter", "time_jumps", "Jumps of the stream's time"),
    Metric(
        "pdcd_slot_wait_seconds", "histogram", "wait_seconds", "From a slot's first arrival to its sending"
    ),
)
_ARCHIVE = (
    Metric("pdcd_archive_ok", "gauge", "ok", "1 while the disk takes the frames in time"),
    Metric("pdcd_archive_frames_written_total", "counter", "written", "Frames that are on the disk"),
    Metric(
        "pdcd_archive_frames_dropped_total", "counter", "dropped", "Frames that the disk was too late for"
    ),
    Metric("pdcd_archive_errors_total", "counter", "errors", "Failures to write, pack or delete"),
    Metric("pdcd_archive_lag_seconds", "gauge", "lag_seconds", "How long frames have waited for the disk"),
    Metric("pdcd_archive_bytes", "gauge", "bytes", "The size of its segments"),
    Metric("pdcd_archive_free_bytes", "gauge", "free_bytes", "Free space on its disk"),
    Metric("pdcd_archive_segments_deleted_total", "counter", "segments_deleted", "Too old, or too much"),
)
_SUBJECT = (
    Metric("pdcd_output_spooled_frames", "gauge", "spooled", "Frames that wait for the broker"),
    Metric(
        "pdcd_output_frames_duplicate_total", "counter", "duplicates", "Frames that the broker already had"
    ),
)
_BROKER = (Metric("pdcd_broker_connected", "gauge", "connected", "1 while connected to the broker"),)
_PUBLISHING = (
    Metric("pdcd_subjects_failing", "gauge", "subjects_failing", "Subjects that the broker does not take"),
)

GROUPS = (
    MetricGroup("", {}, _PDC),
    MetricGroup("inputs", {"input": "name", "id": "id"}, _INPUT),
    MetricGroup("pmus", _PMU_LABELS, _PMU),
    MetricGroup("doubts", _PMU_LABELS | {"check": "check"}, _DOUBT),
    output_metrics("pdcd"),
    MetricGroup("outputs", {"output": "url", "id": "id"}, _SUBJECT),
    MetricGroup("archive", {}, _ARCHIVE),
    MetricGroup("broker", {}, _BROKER),
    MetricGroup("", {}, _PUBLISHING),
    *application_metrics.GROUPS,
    reload_metrics("pdcd"),
)

"""pmud's metrics, and where each stands in /status."""

from synchrod.metrics import Metric, MetricGroup, output_metrics, reload_metrics

SKIPPED_PACKETS = {
    "duplicate": "Packets of samples that came twice, or too late",
    "malformed": "Packets of samples that could not be read",
    "foreign": "Packets of another stream or sender",
}
_PMU = (
    Metric("pmud_source_up", "gauge", "source_up", "1 while the source delivers samples"),
    Metric("pmud_source_outages_total", "counter", "source_outages", "Times that the source has gone down"),
    *(
        Metric(f"pmud_packets_{kind}_total", "counter", f"packets_{kind}", text)
        for kind, text in SKIPPED_PACKETS.items()
    ),
    Metric("pmud_pulses_total", "counter", "pulses", "PPS pulses used"),
    Metric(
        "pmud_pulses_rejected_total", "counter", "pulses_rejected", "PPS pulses that came at a wrong time"
    ),
    Metric("pmud_triggers_total", "counter", "triggers", "Times that the trigger bit has been raised"),
    Metric("pmud_clock_locked", "gauge", "locked", "1 while reports are marked as synchronised to UTC"),
    Metric("pmud_time_error_seconds", "gauge", "time_error_seconds", "Bound on the time tag's error"),
    Metric("pmud_sample_rate_hertz", "gauge", "sample_rate", "The sample rate as the time base measures it"),
    Metric("pmud_sample_gaps_total", "counter", "sample_gaps", "Breaks in the samples or in their time"),
    Metric("pmud_samples_lost_total", "counter", "samples_lost", "Samples in the gaps of known length"),
    Metric("pmud_reports_total", "counter", "reports", "Reports made"),
    Metric("pmud_reports_invalid_total", "counter", "reports_invalid", "Reports with STAT bit 15 or 14 set"),
    Metric("pmud_reports_overrun_total", "counter", "reports_overrun", "Reports lost to a stalled sender"),
    Metric("pmud_frequency_hertz", "gauge", "frequency", "The newest frequency"),
    Metric("pmud_estimate_seconds", "histogram", "estimate_seconds", "From a block of samples to its frames"),
    Metric(
        "pmud_latency_seconds", "histogram", "latency_seconds", "From a frame's time stamp to its sending"
    ),
)

GROUPS = (MetricGroup("", {}, _PMU), output_metrics("pmud"), reload_metrics("pmud"))

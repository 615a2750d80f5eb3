"""The applications' metrics, and where each stands in /status.

A group names a part of /status, and the keys there that become labels. Each metric names its own key.
"""

from synchrod.metrics import Metric, MetricGroup

_APPLICATIONS = (
    MetricGroup(
        "analytics",
        {},
        (
            Metric("pdcd_analytics_ok", "gauge", "ok", "1 while the applications run and keep up"),
            Metric("pdcd_analytics_slots_total", "counter", "slots", "Slots that they have taken"),
            Metric(
                "pdcd_analytics_slots_dropped_total",
                "counter",
                "slots_dropped",
                "Slots that they have missed",
            ),
            Metric("pdcd_analytics_restarts_total", "counter", "restarts", "Of their process"),
            Metric(
                "pdcd_analytics_lag_seconds", "gauge", "lag_seconds", "How long a slot has waited for them"
            ),
        ),
    ),
    MetricGroup(
        "analytics.events",
        {},
        (Metric("pdcd_event_signals", "gauge", "signals_judged", "Signals that have a threshold"),),
    ),
    MetricGroup(
        "analytics.events.counts",
        {"signal": "signal", "scope": "scope"},
        (
            Metric("pdcd_events_total", "counter", "ended", "Events that have ended"),
            Metric("pdcd_events_active", "gauge", "active", "Events under way"),
        ),
    ),
    MetricGroup(
        "analytics.modes",
        {},
        (
            Metric(
                "pdcd_mode_frequency_hertz", "gauge", "frequency", "Of the newest window's mode, if credible"
            ),
            Metric("pdcd_mode_damping_percent", "gauge", "damping_percent", "Its damping ratio"),
            Metric("pdcd_mode_amplitude", "gauge", "amplitude", "Its peak, in its column's unit"),
            Metric("pdcd_oscillation_alarm", "gauge", "alarm_active", "1 while a poorly damped mode lasts"),
            Metric("pdcd_oscillation_alarms_total", "counter", "alarms", "Alarms raised"),
        ),
    ),
    MetricGroup(
        "analytics.pairs",
        {"pair": "name"},
        (
            Metric("pdcd_pair_angle_degrees", "gauge", "angle", "The second end's angle less the first's"),
            Metric("pdcd_pair_warning", "gauge", "warning", "1 while it heads for a slip"),
            Metric("pdcd_pair_slips_total", "counter", "slips", "Times that it went out of step"),
        ),
    ),
    MetricGroup(
        "analytics.flows",
        {"flow": "name"},
        (
            Metric("pdcd_flow_watts", "gauge", "watts", "Active power into the line"),
            Metric("pdcd_flow_vars", "gauge", "vars", "Reactive power into the line"),
            Metric("pdcd_flow_uncertainty_watts", "gauge", "watts_uncertainty", "The most that P may be off"),
            Metric("pdcd_flow_uncertainty_vars", "gauge", "vars_uncertainty", "The most that Q may be off"),
        ),
    ),
    MetricGroup(
        "analytics.controls",
        {"control": "name"},
        (
            Metric("pdcd_control_angle_degrees", "gauge", "angle", "The difference of the angles"),
            Metric("pdcd_control_frequency_hertz", "gauge", "frequency", "The difference of the frequencies"),
            Metric("pdcd_control_ahead_seconds", "gauge", "ahead_seconds", "How far they are predicted"),
        ),
    ),
)
_ALARMS = (
    MetricGroup(
        "analytics.limits",
        {},
        (
            Metric("pdcd_limit_signals", "gauge", "signals", "Signals that are held against a limit"),
            Metric("pdcd_limits_open", "gauge", "open_count", "Limits that are open"),
            Metric("pdcd_limits_opened_total", "counter", "started", "Times that a limit has opened"),
        ),
    ),
    MetricGroup(
        "analytics.limits.open",
        {"limit": "name", "signal": "signal"},
        (Metric("pdcd_limit_open", "gauge", "open", "1 for each open limit, also while it has no data"),),
    ),
    MetricGroup(
        "analytics.triggers",
        {},
        (
            Metric("pdcd_triggers_open", "gauge", "open_count", "PMUs whose trigger bit is set"),
            Metric("pdcd_triggers_total", "counter", "started", "Times that a PMU has triggered"),
        ),
    ),
    MetricGroup(
        "archive",
        {},
        (Metric("pdcd_archive_kept_bytes", "gauge", "kept_bytes", "Spared by retention, for findings"),),
    ),
    MetricGroup(
        "analytics.webhook",
        {},
        (
            Metric("pdcd_webhook_ok", "gauge", "ok", "0 while the webhook fails or its queue overflows"),
            Metric("pdcd_webhook_sent_total", "counter", "sent", "Findings that the webhook has taken"),
            Metric("pdcd_webhook_queued", "gauge", "queued", "Findings that wait for the webhook"),
            Metric("pdcd_webhook_dropped_total", "counter", "dropped", "Findings that were given up"),
            Metric("pdcd_webhook_failures_total", "counter", "failures", "Attempts that have failed"),
        ),
    ),
)
_STATE = (
    Metric("pdcd_state_frames_total", "counter", "frames", "Frames estimated"),
    Metric("pdcd_state_frames_suspect_total", "counter", "frames_suspect", "That contradict the network"),
    Metric("pdcd_state_solve_seconds", "histogram", "solve_seconds", "From a frame's phasors to its state"),
    Metric("pdcd_state_chi_square", "gauge", "chi_square", "The newest sum of squared residuals"),
    Metric("pdcd_state_degrees_of_freedom", "gauge", "degrees", "What that sum is expected to be"),
    Metric("pdcd_state_buses_unobservable", "gauge", "unobservable_count", "Buses with no estimate"),
    Metric("pdcd_state_buses_doubtful", "gauge", "doubtful_count", "On old, weak or contradicted data"),
    Metric("pdcd_state_measurements_removed", "gauge", "removed_count", "Left out as bad data"),
    Metric("pdcd_state_measurements_critical", "gauge", "critical_count", "Whose errors cannot be seen"),
    Metric("pdcd_state_scada_age_seconds", "gauge", "scada_age_seconds", "Of the snapshot in use"),
)
_BAD_DATA = (Metric("pdcd_state_bad_data_frames_total", "counter", "frames", "Frames that left it out"),)

GROUPS = (
    *_APPLICATIONS,
    *_ALARMS,
    MetricGroup("analytics.state", {}, _STATE),
    MetricGroup("analytics.state.bad_data", {"channel": "channel"}, _BAD_DATA),
)

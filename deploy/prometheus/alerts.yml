groups:
  - name: synchrod
    rules:
      - alert: DaemonDown
        expr: up{job=~"pmud|pdcd"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          action: Read its log with journalctl -u pmud or -u pdcd. Exit status 2 means a wrong setting.

      - alert: ClockLockLost
        expr: pmud_clock_locked == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has lost its time lock"
          action: Its angles cannot be compared. /status says why; check the antenna, the PPS cable and chronyc tracking.

      - alert: SourceDown
        expr: pmud_source_up == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} gets no samples"
          action: "/readyz says why. Check the device and its permissions, then stop the daemon and run pmud probe."

      - alert: InputDown
        # Not by pdcd_input_connected, which comes and goes while a silent PMU is dialled again and again.
        expr: rate(pdcd_input_frames_received_total[1m]) == 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "Input {{ $labels.input }} (ID {{ $labels.id }}) is down"
          action: The page says why. Try it with pdcd tap from the concentrator's host, and check the ID.

      - alert: InputIncomplete
        expr: rate(pdcd_input_frames_missing_total[2m]) > 0.01 * rate(pdcd_input_frames_received_total[2m]) and rate(pdcd_input_frames_received_total[1m]) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Input {{ $labels.input }} (ID {{ $labels.id }}) misses over 1 % of its slots"
          action: If its late frames rise too, lengthen wait_ms. Otherwise look for loss or bad checksums on its link.

      - alert: InputUnsynchronised
        expr: rate(pdcd_input_frames_unsynchronised_total[1m]) > 0 or pdcd_input_pmus_unsynchronised > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Input {{ $labels.input }} (ID {{ $labels.id }}) has lost its time lock"
          action: The page names the PMU. Check its antenna and receiver; the applications leave it out meanwhile.

      - alert: InputInvalid
        expr: rate(pdcd_input_frames_invalid_total[1m]) > 0 or pdcd_input_pmus_invalid > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Input {{ $labels.input }} (ID {{ $labels.id }}) sends invalid data"
          action: The page names the PMU. Check it for clipping, a dead voltage, lost samples or a test mode.

      - alert: InputLatencyHigh
        expr: pdcd_input_latency_seconds > 0.25
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Input {{ $labels.input }} (ID {{ $labels.id }}) arrives over 250 ms after its stamps"
          action: If all inputs do, check this host's clock. Otherwise check that link and that PMU's class and clock.

      - alert: InputClockAhead
        expr: pdcd_input_clock_skew_seconds > 0.01
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Input {{ $labels.input }} (ID {{ $labels.id }}) stamps its frames in the future"
          action: If all inputs do, this host's clock is behind. Otherwise that PMU's time is wrong, whatever it claims; check its receiver and leap seconds.

      - alert: ArchiveFailing
        expr: pdcd_archive_ok == 0 or increase(pdcd_archive_frames_dropped_total[2m]) > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot keep up its archive"
          action: Free or repair the disk. Frames wait in memory until buffer_mb is full, and are then lost.

      - alert: ArchiveDiskLow
        expr: pdcd_archive_free_bytes < 1e9
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has under 1 GB left for its archive"
          action: Set max_size_gb or max_age_days and reload, or move old segments away.

      - alert: Oscillation
        expr: pdcd_oscillation_alarm == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} sees a poorly damped oscillation"
          action: Tell the system operator. The page has its frequency and shape; pdcd modes on the archive gives its course.

      - alert: OutOfStep
        expr: increase(pdcd_pair_slips_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.pair }} has gone out of step"
          action: Tell the system operator. The event log has the time and the electrical centre.

      - alert: InputLosingFrames
        expr: pdcd_input_lossy + pdcd_input_corrupt + pdcd_input_slowed > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Input {{ $labels.input }} keeps losing frames"
          action: The page and /status give the share that is lost, and the likely cause.

      - alert: PmuDoubtful
        # No "for": a doubt about a clock may stand for only a minute.
        expr: pdcd_pmu_doubtful == 1
        labels: { severity: warning }
        annotations:
          summary: "PMU {{ $labels.pmu }} fails the check {{ $labels.check }}"
          action: The page and /status give the likely cause and the remedy.

      - alert: LimitPassed
        # No "for": the limit's own for_s is the delay.
        expr: pdcd_limit_open == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.limit }}: {{ $labels.signal }} has passed its limit"
          action: The page has the start and the worst value. The limit stays open while its signal has no data.

      - alert: WebhookFailing
        expr: pdcd_webhook_ok == 0 or increase(pdcd_webhook_dropped_total[5m]) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The findings of {{ $labels.instance }} do not reach its webhook"
          action: /status says why. Findings wait and are tried again; when 20,000 wait, the oldest are lost.

      - alert: ApplicationsDown
        expr: pdcd_analytics_ok == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The applications of {{ $labels.instance }} are down or behind"
          action: No event or alarm is raised meanwhile. Read the log, and check that a core is free for them.

      - alert: BrokerFailing
        expr: pdcd_subjects_failing > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "The broker does not take the messages of {{ $labels.instance }}"
          action: The log has the server's words. If its store is full, give the stream a limit in bytes. Messages wait within spool_s and spool_mb, and are then lost.

# promtool test rules alerts-test.yml. All is well for two minutes, and then each fault begins.
rule_files: [alerts.yml]
evaluation_interval: 15s
tests:
  - interval: 15s
    input_series:
      - { series: 'up{job="pdcd",instance="a"}', values: 1x9 0x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="DaemonDown"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pmud_clock_locked{instance="a"}', values: 1x9 0x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="ClockLockLost"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pmud_source_up{instance="a"}', values: 1x9 0x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="SourceDown"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_input_frames_received_total{input="n",id="1"}', values: 0+750x9 6750x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="InputDown"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_input_frames_missing_total{input="n",id="1"}', values: 0+5x9 65+20x30 }
      - { series: 'pdcd_input_frames_received_total{input="n",id="1"}', values: 0+750x40 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="InputIncomplete"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_input_frames_unsynchronised_total{input="n",id="1"}', values: 0x9 0+75x30 }
      - { series: 'pdcd_input_pmus_unsynchronised{input="m",id="2"}', values: 0x9 1x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="InputUnsynchronised"}', value: 2 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_input_frames_invalid_total{input="n",id="1"}', values: 0x9 0+75x30 }
      - { series: 'pdcd_input_pmus_invalid{input="m",id="2"}', values: 0x9 1x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="InputInvalid"}', value: 2 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_input_latency_seconds{input="n",id="1"}', values: 0.14x9 0.4x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="InputLatencyHigh"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_input_clock_skew_seconds{input="n",id="1"}', values: -0.02x9 0.98x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="InputClockAhead"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_archive_ok{instance="a"}', values: 1x9 0x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="ArchiveFailing"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_archive_free_bytes{instance="a"}', values: 5000000000x9 500000000x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="ArchiveDiskLow"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_oscillation_alarm{instance="a"}', values: 0x9 1x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="Oscillation"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_pair_slips_total{pair="p"}', values: 0x19 1x20 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="OutOfStep"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_pmu_doubtful{pmu="7",check="frozen"}', values: _x9 1x30 }
      - { series: 'pdcd_input_lossy{input="a"}', values: 0x39 }
      - { series: 'pdcd_input_corrupt{input="a"}', values: 0x9 1x30 }
      - { series: 'pdcd_input_slowed{input="a"}', values: 0x39 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples:
          - { labels: '{alertname="InputLosingFrames"}', value: 1 }
          - { labels: '{alertname="PmuDoubtful"}', value: 1 }
  - interval: 15s
    input_series:
      - { series: 'pdcd_limit_open{limit="low frequency",signal="7.freq"}', values: _x9 1x30 }
      - { series: 'pdcd_limit_open{limit="low frequency",signal="8.freq"}', values: _x9 1x10 stale }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - { expr: 'count(ALERTS{alertstate="firing"})', eval_time: 3m, exp_samples: [{ labels: "{}", value: 2 }] }
      - expr: count by (alertname, signal) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="LimitPassed",signal="7.freq"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_webhook_ok{instance="a"}', values: 1x9 0x30 }
      - { series: 'pdcd_webhook_dropped_total{instance="b"}', values: 0x24 1x15 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="WebhookFailing"}', value: 2 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_analytics_ok{instance="a"}', values: 1x9 0x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="ApplicationsDown"}', value: 1 }]
  - interval: 15s
    input_series:
      - { series: 'pdcd_subjects_failing{instance="a"}', values: 0x9 1x30 }
    promql_expr_test:
      - { expr: count(ALERTS), eval_time: 2m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: [{ labels: '{alertname="BrokerFailing"}', value: 1 }]

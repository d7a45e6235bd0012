# Each alert fires on one history, and stays quiet on a healthy one.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'streamfit_last_update_timestamp_seconds{stream="a"}', values: 0x40}
    alert_rule_test:
      - alertname: StreamfitStreamStale
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, stream: a}
            exp_annotations:
              summary: A stream's model has not been updated for 10 minutes.
  - interval: 1m
    input_series:
      - {series: 'streamfit_last_update_timestamp_seconds{stream="a"}', values: 0+60x40}
    alert_rule_test:
      - alertname: StreamfitStreamStale
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_ks_distance{stream="a"}', values: 0.2x40}
    alert_rule_test:
      - alertname: StreamfitFitDegraded
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, stream: a}
            exp_annotations:
              summary: A stream's model does not describe its recent events.
  - interval: 1m
    input_series:
      - {series: 'streamfit_ks_distance{stream="a"}', values: 0.02x20 0.2x5 0.02x14}
    alert_rule_test:
      - alertname: StreamfitFitDegraded
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_changes_total{stream="a"}', values: 0x25 1x14}
    alert_rule_test:
      - alertname: StreamfitTrafficChanged
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: info, stream: a}
            exp_annotations:
              summary: A stream's behaviour has changed.
  - interval: 1m
    input_series:
      - {series: 'streamfit_changes_total{stream="a"}', values: 3x40}
    alert_rule_test:
      - alertname: StreamfitTrafficChanged
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_dropped_datagrams_total{reason="queue_full"}', values: 0x25 9x14}
    alert_rule_test:
      - alertname: StreamfitEventsDropped
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Input is being rejected or lost.
  - interval: 1m
    input_series:
      - {series: 'streamfit_dropped_datagrams_total{reason="queue_full"}', values: 9x40}
    alert_rule_test:
      - alertname: StreamfitEventsDropped
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_kafka_lag_records{partition="a"}', values: 0+500x40}
    alert_rule_test:
      - alertname: StreamfitLagGrowing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, partition: a}
            exp_annotations:
              summary: The daemon is falling behind a Kafka partition.
  - interval: 1m
    input_series:
      - {series: 'streamfit_kafka_lag_records{partition="a"}', values: 90000-500x40}
    alert_rule_test:
      - alertname: StreamfitLagGrowing
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_checkpoint_age_seconds{source="store"}', values: 0+60x40}
    alert_rule_test:
      - alertname: StreamfitCheckpointOld
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, source: store}
            exp_annotations:
              summary: State has not been saved for 2 minutes.
  - interval: 1m
    input_series:
      - {series: 'streamfit_checkpoint_age_seconds{source="store"}', values: 2x40}
    alert_rule_test:
      - alertname: StreamfitCheckpointOld
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'up{job="streamfit"}', values: 0x40}
    alert_rule_test:
      - alertname: StreamfitDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: streamfit}
            exp_annotations:
              summary: The daemon cannot be scraped.
  - interval: 1m
    input_series:
      - {series: 'up{job="streamfit"}', values: 1x40}
    alert_rule_test:
      - alertname: StreamfitDown
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_health{stream="a",health="ok"}', values: 1x24 stale}
      - {series: 'streamfit_health{stream="a",health="silent"}', values: _x25 1x14}
    alert_rule_test:
      - alertname: StreamfitStreamSilent
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, stream: a, health: silent}
            exp_annotations:
              summary: A stream has had no event for far longer than its usual pauses.
  - interval: 1m
    input_series:
      - {series: 'streamfit_health{stream="a",health="silent"}', values: 1x28 stale}
      - {series: 'streamfit_health{stream="a",health="ok"}', values: _x29 1x10}
    alert_rule_test:
      - alertname: StreamfitStreamSilent
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_health{stream="a",health="ok"}', values: 1x24 stale}
      - {series: 'streamfit_health{stream="a",health="lossy"}', values: _x25 1x14}
    alert_rule_test:
      - alertname: StreamfitStreamLossy
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, stream: a, health: lossy}
            exp_annotations:
              summary: A stream's model is missing over 1% of its events.
  - interval: 1m
    input_series:
      - {series: 'streamfit_health{stream="a",health="lossy"}', values: 1x28 stale}
      - {series: 'streamfit_health{stream="a",health="ok"}', values: _x29 1x10}
    alert_rule_test:
      - alertname: StreamfitStreamLossy
        eval_time: 30m
        exp_alerts: []

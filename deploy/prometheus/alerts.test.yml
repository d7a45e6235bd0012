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
      - {series: 'streamfit_incident{stream="a",kind="surge"}', values: 0x27 1x12}
      - {series: 'streamfit_incident{stream="a",kind="drop"}', values: 0x40}
    alert_rule_test:
      - alertname: StreamfitIncident
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, stream: a, kind: surge}
            exp_annotations:
              summary: A stream's traffic has surged, dropped or taken a new pattern.
  - interval: 1m
    input_series:
      - {series: 'streamfit_incident{stream="a",kind="surge"}', values: 0x20 1x5 0x13}
    alert_rule_test:
      - alertname: StreamfitIncident
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_advice_recent_over_target_ratio{stream="a"}', values: 0.005x20 0.03x19}
      - {series: 'streamfit_advice_allowed_over_target_ratio{stream="a"}', values: 0.01x40}
      - {series: 'streamfit_advice_observed_events{stream="a"}', values: 0+5000x40}
    alert_rule_test:
      - alertname: StreamfitTargetMissed
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, stream: a}
            exp_annotations:
              summary: Following a stream's capacity advice would have left over twice the allowed share of waits late.
  # An ordinary record, a short one, a passing excess, and a looser target.
  - interval: 1m
    input_series:
      - {series: 'streamfit_advice_recent_over_target_ratio{stream="a"}', values: 0.015x40}
      - {series: 'streamfit_advice_allowed_over_target_ratio{stream="a"}', values: 0.01x40}
      - {series: 'streamfit_advice_observed_events{stream="a"}', values: 0+5000x40}
    alert_rule_test:
      - alertname: StreamfitTargetMissed
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_advice_recent_over_target_ratio{stream="a"}', values: 0.1x40}
      - {series: 'streamfit_advice_allowed_over_target_ratio{stream="a"}', values: 0.01x40}
      - {series: 'streamfit_advice_observed_events{stream="a"}', values: 0+300x40}
    alert_rule_test:
      - alertname: StreamfitTargetMissed
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_advice_recent_over_target_ratio{stream="a"}', values: 0.005x26 0.03x12}
      - {series: 'streamfit_advice_allowed_over_target_ratio{stream="a"}', values: 0.01x40}
      - {series: 'streamfit_advice_observed_events{stream="a"}', values: 0+5000x40}
    alert_rule_test:
      - alertname: StreamfitTargetMissed
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_advice_recent_over_target_ratio{stream="a"}', values: 0.06x40}
      - {series: 'streamfit_advice_allowed_over_target_ratio{stream="a"}', values: 0.05x40}
      - {series: 'streamfit_advice_observed_events{stream="a"}', values: 0+5000x40}
    alert_rule_test:
      - alertname: StreamfitTargetMissed
        eval_time: 30m
        exp_alerts: []
  # The model moves and misfits on ordinary traffic, and nobody is paged for that.
  - interval: 1m
    input_series:
      - {series: 'streamfit_ks_distance{stream="a"}', values: 0.2x40}
      - {series: 'streamfit_changes_total{stream="a"}', values: 0+2x40}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 30m, exp_samples: []}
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
  - interval: 1m
    input_series:
      - {series: 'streamfit_kafka_partition_stalled{partition="a"}', values: 0x20 1x19}
    alert_rule_test:
      - alertname: StreamfitPartitionStalled
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, partition: a}
            exp_annotations:
              summary: A Kafka partition is making no progress.
  - interval: 1m
    input_series:
      - {series: 'streamfit_kafka_partition_stalled{partition="a"}', values: 0x28 1 0x10}
    alert_rule_test:
      - alertname: StreamfitPartitionStalled
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_kafka_blocked_streams{reason="a"}', values: 0x20 1x19}
    alert_rule_test:
      - alertname: StreamfitStreamBlocked
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, reason: a}
            exp_annotations:
              summary: A stream cannot be restored or published; the daemon's log names it.
  - interval: 1m
    input_series:
      - {series: 'streamfit_kafka_blocked_streams{reason="a"}', values: 0x28 1 0x10}
    alert_rule_test:
      - alertname: StreamfitStreamBlocked
        eval_time: 30m
        exp_alerts: []
  - interval: 1m
    input_series:
      - {series: 'streamfit_health{stream="a",health="behind"}', values: _x20 1x19}
    alert_rule_test:
      - alertname: StreamfitStreamBehind
        eval_time: 21m
        exp_alerts: []
      - alertname: StreamfitStreamBehind
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, stream: a, health: behind}
            exp_annotations:
              summary: A stream's answers are about an earlier time than its traffic.
  - interval: 1m
    input_series:
      - {series: 'streamfit_health{stream="a",health="split"}', values: _x20 1x19}
    alert_rule_test:
      - alertname: StreamfitStreamSplit
        eval_time: 21m
        exp_alerts: []
      - alertname: StreamfitStreamSplit
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, stream: a, health: split}
            exp_annotations:
              summary: Two trackers share a stream, so each advises too little; key the topic by stream.
  - interval: 1m
    input_series:
      - {series: 'streamfit_health{stream="a",health="suspect"}', values: _x20 1x19}
    alert_rule_test:
      - alertname: StreamfitStreamSuspect
        eval_time: 21m
        exp_alerts: []
      - alertname: StreamfitStreamSuspect
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, stream: a, health: suspect}
            exp_annotations:
              summary: A stream's rate, forecast or advice is far from a plain count of its events.

groups:
  - name: streamfit
    rules:
      - alert: StreamfitStreamStale
        expr: time() - streamfit_last_update_timestamp_seconds > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A stream's model has not been updated for 10 minutes.
      - alert: StreamfitStreamSilent
        expr: streamfit_health{health="silent"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A stream has had no event for far longer than its usual pauses.
      - alert: StreamfitStreamLossy
        expr: streamfit_health{health="lossy"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A stream's model is missing over 1% of its events.
      - alert: StreamfitStreamBehind
        expr: streamfit_health{health="behind"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A stream's answers are about an earlier time than its traffic.
      - alert: StreamfitStreamSplit
        expr: streamfit_health{health="split"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Two trackers share a stream, so each advises too little; key the topic by stream.
      - alert: StreamfitStreamSuspect
        expr: streamfit_health{health="suspect"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A stream's rate, forecast or advice is far from a plain count of its events.
      - alert: StreamfitIncident
        expr: streamfit_incident == 1
        for: 15s
        labels: {severity: warning}
        annotations:
          summary: A stream's traffic has surged, dropped or taken a new pattern.
      # Sound advice can leave 1.5 times the allowed share late. One burst can dominate a short record,
      # so it must be long enough to allow 200 late waits.
      - alert: StreamfitTargetMissed
        expr: >-
          streamfit_advice_recent_over_target_ratio > 2 * streamfit_advice_allowed_over_target_ratio
          and streamfit_advice_observed_events * streamfit_advice_allowed_over_target_ratio >= 200
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Following a stream's capacity advice would have left over twice the allowed share of waits late.
      - alert: StreamfitEventsDropped
        expr: >-
          sum without (reason) (increase(streamfit_rejected_total[10m])) > 0
          or sum without (reason) (increase(streamfit_dropped_datagrams_total[10m])) > 0
          or increase(streamfit_kafka_lost_records_total[10m]) > 0
          or increase(streamfit_kafka_log_resets_total[10m]) > 0
        for: 0m
        labels: {severity: warning}
        annotations:
          summary: Input is being rejected or lost.
      - alert: StreamfitLagGrowing
        expr: streamfit_kafka_lag_records > 1000 and deriv(streamfit_kafka_lag_records[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The daemon is falling behind a Kafka partition.
      - alert: StreamfitCheckpointOld
        expr: streamfit_checkpoint_age_seconds > 120
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: State has not been saved for 2 minutes.
      # The window bridges the gaps in a series while its daemon joins the group again.
      - alert: StreamfitPartitionStalled
        expr: min_over_time(streamfit_kafka_partition_stalled[1m]) == 1 or streamfit_kafka_connected == 0
        for: 4m
        labels: {severity: critical}
        annotations:
          summary: A Kafka partition is making no progress.
      - alert: StreamfitStreamBlocked
        expr: streamfit_kafka_blocked_streams > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A stream cannot be restored or published; the daemon's log names it.
      - alert: StreamfitDown
        expr: up{job="streamfit"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The daemon cannot be scraped.

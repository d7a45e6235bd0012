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
      - alert: StreamfitFitDegraded
        expr: streamfit_ks_distance > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A stream's model does not describe its recent events.
      - alert: StreamfitTrafficChanged
        expr: increase(streamfit_changes_total[10m]) > 0
        for: 0m
        labels: {severity: info}
        annotations:
          summary: A stream's behaviour has changed.
      - alert: StreamfitEventsDropped
        expr: >-
          sum without (reason) (increase(streamfit_rejected_total[10m])) > 0
          or sum without (reason) (increase(streamfit_dropped_datagrams_total[10m])) > 0
          or increase(streamfit_kafka_lost_records_total[10m]) > 0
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
      - alert: StreamfitDown
        expr: up{job="streamfit"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The daemon cannot be scraped.

# For `promtool test rules`. In each case member a is the one in trouble.
rule_files: [../../helm/baxos/files/alerts.yaml]
tests:
  - name: one member that is cut off is no loss of the majority, but all are
    interval: 1m
    input_series:
      - {series: 'baxos_has_majority{namespace="n", baxos_cluster="c", pod="a"}', values: 0x20}
      - {series: 'baxos_has_majority{namespace="n", baxos_cluster="c", pod="b"}', values: 1x10 0x10}
      - {series: 'up{namespace="n", baxos_cluster="dead", pod="a"}', values: 1x10 0x10}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 9m, exp_samples: []}
      - expr: count by (baxos_cluster) (ALERTS{alertname="BaxosNoMajority", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{baxos_cluster="c"}', value: 1}, {labels: '{baxos_cluster="dead"}', value: 1}]

  - name: each of the others names the member in trouble, and no other
    interval: 1m
    input_series:
      - {series: 'baxos_ready{pod="a"}', values: 0x30}
      - {series: 'baxos_ready{pod="b"}', values: 1x30}
      - {series: 'baxos_peer_round_trip_seconds{pod="a", peer="b"}', values: 4x30}
      - {series: 'baxos_peer_round_trip_seconds{pod="a", peer="c"}', values: 4x30}
      - {series: 'baxos_peer_round_trip_seconds{pod="b", peer="a"}', values: 4x30}
      - {series: 'baxos_peer_round_trip_seconds{pod="b", peer="c"}', values: 0.2x30}
      - {series: 'baxos_sync_duration_seconds_bucket{pod="a", le="0.1"}', values: 0x30}
      - {series: 'baxos_sync_duration_seconds_bucket{pod="a", le="1"}', values: 0+10x30}
      - {series: 'baxos_sync_duration_seconds_bucket{pod="a", le="+Inf"}', values: 0+10x30}
      - {series: 'baxos_sync_duration_seconds_bucket{pod="b", le="0.1"}', values: 0+10x30}
      - {series: 'baxos_sync_duration_seconds_bucket{pod="b", le="+Inf"}', values: 0+10x30}
      - {series: 'baxos_disk_bytes{pod="a"}', values: 6e8x30}
      - {series: 'baxos_disk_free_bytes{pod="a"}', values: 4e8x30}
      - {series: 'baxos_space_alarm{pod="a"}', values: 1x30}
      - {series: 'baxos_space_alarm{pod="b"}', values: 0x30}
      - {series: 'baxos_disk_bytes{pod="b"}', values: 4e8x30}
      - {series: 'baxos_disk_free_bytes{pod="b"}', values: 6e8x30}
      - {series: 'baxos_certificate_expiry_timestamp_seconds{pod="a", use="peer"}', values: 86400x30}
      - {series: 'baxos_certificate_expiry_timestamp_seconds{pod="b", use="peer"}', values: 2592000x30}
    promql_expr_test:
      - expr: count by (alertname, pod) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="BaxosMemberNotReady", pod="a"}', value: 1}
          - {labels: '{alertname="BaxosSlowMember", pod="a"}', value: 1}
          - {labels: '{alertname="BaxosSlowDisk", pod="a"}', value: 1}
          - {labels: '{alertname="BaxosDiskFilling", pod="a"}', value: 1}
          - {labels: '{alertname="BaxosWritesRefused", pod="a"}', value: 1}
          - {labels: '{alertname="BaxosCertificateExpiring", pod="a"}', value: 1}

groups:
  - name: baxos
    rules:
      - alert: BaxosNoMajority
        # The second half holds when no replica is left to say so itself.
        expr: >-
          max by (namespace, baxos_cluster) (baxos_has_majority) == 0
          or max by (namespace, baxos_cluster) (up{baxos_cluster!=""}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No member of {{ $labels.namespace }}/{{ $labels.baxos_cluster }} reaches a majority.
          description: Writes and linearizable reads fail. `kubectl describe baxoscluster` shows which members are down.
      - alert: BaxosMemberNotReady
        expr: baxos_ready == 0 or up{baxos_cluster!=""} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is not serving."
          description: The cluster tolerates one failure fewer until it is back.
      - alert: BaxosSlowMember
        # A slow member finds everyone slow, so only its own nearest peer counts. No two regions are 500 ms apart.
        expr: min by (namespace, baxos_cluster, pod) (baxos_peer_round_trip_seconds > 0) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is {{ $value | humanizeDuration }} from its nearest peer."
          description: Its own clients are slowed. Check its network and its node, or whether a BaxosAttack runs.
      - alert: BaxosSlowDisk
        expr: histogram_quantile(0.99, rate(baxos_sync_duration_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} takes {{ $value | humanizeDuration }} to sync its log."
          description: Its own clients are slowed. Give it faster storage.
      - alert: BaxosDiskFilling
        # A new snapshot is written beside the old one, so the data must fit twice.
        expr: baxos_disk_free_bytes < baxos_disk_bytes or baxos_disk_free_bytes < 64 * 1024 * 1024
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has {{ $value | humanize1024 }}B of disk left."
          description: Its next snapshot may not fit. Raise spec.storage.size.
      - alert: BaxosWritesRefused
        expr: baxos_space_alarm == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} refuses writes that add data: a member's volume is nearly full."
          description: Delete and compact, or raise spec.storage.size. baxos status names the member.
      - alert: BaxosCertificateExpiring
        expr: baxos_certificate_expiry_timestamp_seconds - time() < 7 * 24 * 3600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.use }} certificate of {{ $labels.namespace }}/{{ $labels.pod }} expires in {{ $value | humanizeDuration }}.
          description: Check that the operator runs or, for a Secret of your own, that its issuer renews it.

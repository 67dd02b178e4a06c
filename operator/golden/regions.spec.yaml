# Regions, every pod setting, client TLS, the shaper, tracing, a backup and a restore.
image: example.com/baxos:1
regions:
  - name: paris
  - name: oslo
    nodeSelector: {topology.kubernetes.io/region: north, pool: fast}
    tolerations: [{key: cold, operator: Exists}]
    storageClassName: local
consensus: {mode: Paper, maxBatchDelay: 1.5ms}
stateMachine: {kv: {quota: 1Gi, compactAfter: 1h}}
storage: {size: 1.1Gi, storageClassName: standard}
tls: {clients: true}
networkPolicy:
  clients: [{namespaceSelector: {matchLabels: {team: web}}}, {ipBlock: {cidr: 10.0.0.0/8}}]
backup: {schedule: "@daily", claimName: backups, keep: 3}
restoreFrom: {claimName: old-backups, path: "demo-$(X)/newest"}
pod:
  labels: {tier: gold, app.kubernetes.io/name: mine, baxos.dev/cluster: overridden}
  annotations: {restarted: "1", kubectl.kubernetes.io/default-container: shaper}
  resources: {limits: {memory: 1Gi}}
  nodeSelector: {pool: any, disk: ssd}
  tolerations: [{key: dedicated, value: baxos, effect: NoSchedule}]
  affinity:
    podAntiAffinity:
      preferredDuringSchedulingIgnoredDuringExecution: []
      requiredDuringSchedulingIgnoredDuringExecution:
        - {topologyKey: kubernetes.io/hostname, labelSelector: {matchLabels: {}, matchExpressions: []}}
  imagePullSecrets: [{name: registry}]
  priorityClassName: high
tracing: {endpoint: "http://collector:4317", sampleRatio: 0.5}
experiments: {enabled: true}

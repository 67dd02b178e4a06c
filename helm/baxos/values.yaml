# The image of the operator, and of every replica whose BaxosCluster names no other.
# None is published yet: build it and load or push it, as docs/quickstart.md shows.
image:
  repository: localhost/baxos
  tag: "" # the chart's appVersion
  pullPolicy: IfNotPresent

# For the operator's own pods. A BaxosCluster names its pull secrets itself.
imagePullSecrets: []

# With more than one, a Lease picks the one that works and the others stand by.
replicas: 1

# The namespaces to serve; empty means all. With a list, the operator has rights in those namespaces only.
watchNamespaces: []

# The DNS domain of the Kubernetes cluster. It is part of every member's address, so do not change it later.
clusterDomain: cluster.local

crds:
  # Upgrades update the CRDs, and uninstalling leaves them. Turn this off for a second release in one cluster.
  install: true

# What the operator logs, such as "warn,baxos=debug". Empty means its default.
log: ""

tracing:
  # An OTLP/gRPC receiver for the operator's traces, such as http://collector.monitoring:4317. Empty means off.
  endpoint: ""
  sampleRatio: 0.01

monitoring:
  # These two need the CRDs of the Prometheus Operator.
  podMonitor:
    enabled: false
    interval: 15s
  alerts:
    enabled: false
  # A ConfigMap that Grafana's dashboard sidecar picks up.
  dashboard:
    enabled: false
  # Added to all three, for the selectors of your Prometheus, such as {release: kube-prometheus-stack}.
  labels: {}

resources:
  requests: {cpu: 10m, memory: 32Mi}
  limits: {memory: 256Mi}
podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

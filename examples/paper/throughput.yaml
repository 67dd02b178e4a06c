# The paper's experiment without an attack: 8 B commands at 12,500 a second in all. Raise the rate to trace
# throughput against latency.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: paper-throughput
spec:
  replicas: 5
  regions:
    - name: us-east-1
    - name: eu-west-1
    - name: us-west-1
    - name: ap-northeast-1
    - name: ap-east-1
  consensus: {mode: Cooperative}
  stateMachine: {echo: {}}
  storage: {size: 1Gi, whenDeleted: Delete}
  experiments: {enabled: true, wan: aws}
---
apiVersion: baxos.dev/v1alpha1
kind: BaxosExperiment
metadata:
  name: paper-throughput
spec:
  cluster: paper-throughput
  workload:
    rate: 2500 # from each region
    duration: 60s
    echo: {requestSize: 8, responseSize: 8, serviceTime: 1us, streaming: true}
  expect:
    - p50: 300ms

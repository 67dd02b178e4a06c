# The paper's scalability experiment: YCSB-A on Redis. `baxos local` needs redis-server on the PATH.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: paper-ycsb
spec:
  replicas: 5 # or 3, 7 or 9; the regions listed first are used
  regions:
    - name: us-east-1
    - name: eu-west-1
    - name: us-west-1
    - name: ap-northeast-1
    - name: ap-east-1
    - name: us-west-2
    - name: ap-south-1
    - name: ap-northeast-2
    - name: af-south-1
  consensus: {mode: Cooperative}
  stateMachine: {redis: {}}
  storage: {size: 1Gi, whenDeleted: Delete}
  experiments: {enabled: true, wan: aws}
---
apiVersion: baxos.dev/v1alpha1
kind: BaxosExperiment
metadata:
  name: paper-ycsb
spec:
  cluster: paper-ycsb
  workload:
    rate: 630 # from each region
    duration: 60s
    redis: {keys: 1000}
  expect:
    - p99: 1s

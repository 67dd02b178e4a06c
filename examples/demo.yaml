# What `make demo` runs: Baxos beside Multi-Paxos, each in the paper's five regions, under the paper's attack.
# Whichever replica is proposing has its packets delayed by 4 s, for 4 s of every 5.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: baxos
spec:
  replicas: 5
  regions:
    - name: us-east-1
    - name: eu-west-1
    - name: us-west-1
    - name: ap-northeast-1
    - name: ap-east-1
  consensus: {mode: Cooperative}
  stateMachine: {kv: {}}
  storage: {size: 1Gi, whenDeleted: Delete}
  experiments: {enabled: true, wan: aws}
---
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: multi-paxos
spec:
  replicas: 5
  regions:
    - name: us-east-1
    - name: eu-west-1
    - name: us-west-1
    - name: ap-northeast-1
    - name: ap-east-1
  consensus: {mode: MultiPaxos}
  stateMachine: {kv: {}}
  storage: {size: 1Gi, whenDeleted: Delete}
  experiments: {enabled: true, wan: aws}
---
apiVersion: baxos.dev/v1alpha1
kind: BaxosExperiment
metadata:
  name: baxos
spec:
  cluster: baxos
  workload:
    rate: 40 # from each region
    duration: 45s
    kv: {valueSize: 256}
  attacks:
    - at: 10s
      duration: 25s
      target: {proposer: {}}
      delay: {latency: 4s}
      pulse: {active: 4s, idle: 1s}
---
apiVersion: baxos.dev/v1alpha1
kind: BaxosExperiment
metadata:
  name: multi-paxos
spec:
  cluster: multi-paxos
  workload:
    rate: 40 # from each region
    duration: 45s
    kv: {valueSize: 256}
  attacks:
    - at: 10s
      duration: 25s
      target: {proposer: {}}
      delay: {latency: 4s}
      pulse: {active: 4s, idle: 1s}

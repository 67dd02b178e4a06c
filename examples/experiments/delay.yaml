# The paper's delayed view change attack: whichever replica is proposing has its packets delayed by 4 s, for 4 s of
# every 5, which is just too short for a leader to be replaced.
#
#   kubectl apply -f delay.yaml && kubectl get baxosexperiments --watch
#   baxos local -f delay.yaml
#
# For the paper's baseline, set the mode to MultiPaxos.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: paper-delay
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
  # Leave out `wan` if the nodes really are in these regions.
  experiments: {enabled: true, wan: aws}
---
apiVersion: baxos.dev/v1alpha1
kind: BaxosExperiment
metadata:
  name: paper-delay
spec:
  cluster: paper-delay
  workload:
    rate: 2500 # from each region
    duration: 60s
    echo: {requestSize: 8, responseSize: 8, serviceTime: 1us, streaming: true}
  attacks:
    - at: 10s
      duration: 30s
      target: {proposer: {}}
      delay: {latency: 4s}
      pulse: {active: 4s, idle: 1s}
  expect:
    - clients: Others
      during: Attack
      answered: {percent: 90, within: 1s}

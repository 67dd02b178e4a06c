# The paper's packet loss attack: whichever replica is proposing loses 30% of the packets that it sends.
#
#   kubectl apply -f loss.yaml && kubectl get baxosexperiments --watch
#   bench/run --manifest examples/experiments/loss.yaml     # as root; `baxos local` cannot drop packets
#
# For the paper's baseline, set the mode to MultiPaxos.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: paper-loss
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
  name: paper-loss
spec:
  cluster: paper-loss
  workload:
    rate: 2500 # from each region
    duration: 60s
    echo: {requestSize: 8, responseSize: 8, serviceTime: 1us, streaming: true}
  attacks:
    - at: 10s
      duration: 30s
      target: {proposer: {}}
      loss: {percent: 30}
      pulse: {active: 4s, idle: 1s}
  expect:
    - clients: Others
      during: Attack
      answered: {percent: 90, within: 1s}

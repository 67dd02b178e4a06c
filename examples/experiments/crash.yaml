# The paper's crash experiment: the replica that is proposing is killed, and stays down for 30 s.
#
#   kubectl apply -f crash.yaml && kubectl get baxosexperiments --watch
#   baxos local -f crash.yaml
#
# For the paper's baseline, set the mode to MultiPaxos.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: paper-crash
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
  name: paper-crash
spec:
  cluster: paper-crash
  workload:
    rate: 2500 # from each region
    duration: 60s
    echo: {requestSize: 8, responseSize: 8, serviceTime: 1us, streaming: true}
  attacks:
    - at: 10s
      duration: 30s
      target: {proposer: {}}
      crash: {}
  expect:
    - clients: Others
      during: Attack
      answered: {percent: 90, within: 1s}

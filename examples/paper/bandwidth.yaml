# The paper's bandwidth experiment, with 1 kB commands. The report shows what each replica sent and received.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: paper-bandwidth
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
  name: paper-bandwidth
spec:
  cluster: paper-bandwidth
  workload:
    rate: 1000 # from each region
    duration: 60s
    echo: {requestSize: 1000, responseSize: 8, serviceTime: 1us, streaming: true}

apiVersion: v1
kind: ConfigMap
data:
  journal.json: "{\"after\":null,\"before\":{\"demo-0\":[\"containerd://1\",{\"choicesWon\":7,\"cpuMicros\":0,\"memoryBytes\":0,\"name\":\"demo-0\",\"receivedBytes\":0,\"region\":\"\",\"sentBytes\":0}]},\"clients\":3,\"launched\":[0],\"start\":\"2030-01-01T12:00:00Z\"}"
metadata:
  labels:
    baxos.dev/experiment: trial
  name: trial-result
  ownerReferences:
  - apiVersion: baxos.dev/v1alpha1
    kind: BaxosExperiment
    name: trial
    uid: 0123-4567
---
apiVersion: v1
kind: ConfigMap
data:
  journal.json: "{\"after\":null,\"before\":{\"demo-0\":[\"containerd://1\",{\"choicesWon\":7,\"cpuMicros\":0,\"memoryBytes\":0,\"name\":\"demo-0\",\"receivedBytes\":0,\"region\":\"\",\"sentBytes\":0}]},\"clients\":3,\"launched\":[0],\"start\":\"2030-01-01T12:00:00Z\"}"
  result.json: "{\"format\":1,\"name\":\"\",\"system\":\"\",\"workload\":\"\",\"startedUnixMs\":0,\"clients\":[],\"windows\":[],\"replicas\":[],\"consistent\":null,\"verdicts\":[],\"notes\":[]}"
metadata:
  labels:
    baxos.dev/experiment: trial
  name: trial-result
  ownerReferences:
  - apiVersion: baxos.dev/v1alpha1
    kind: BaxosExperiment
    name: trial
    uid: 0123-4567

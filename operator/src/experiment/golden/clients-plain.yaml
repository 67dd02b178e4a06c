apiVersion: v1
kind: Pod
metadata:
  generateName: trial-client-
  labels:
    baxos.dev/access: demo
    baxos.dev/experiment: trial
    baxos.dev/region: ""
  ownerReferences:
  - apiVersion: baxos.dev/v1alpha1
    controller: true
    kind: BaxosExperiment
    name: trial
    uid: 0123-4567
spec:
  automountServiceAccountToken: false
  containers:
  - args:
    - bench
    - --json
    - --start-at=1970-01-01T00:00:00Z
    - --warmup=2s
    - --name=demo-0
    - --replica=demo-0
    - --seed=0
    - >-
      --endpoints=demo-0.demo-peers.lab.svc.cluster.local:2379,demo-1.demo-peers.lab.svc.cluster.local:2379
    - --rate=200
    - --duration=1m
    - --timeout=8s
    - --workload=kv
    - --read-percent=0
    - --keys=1000
    - --value-bytes=256
    env: []
    image: baxos:1
    name: bench
    resources:
      requests:
        cpu: 50m
        memory: 64Mi
    volumeMounts: []
  enableServiceLinks: false
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  volumes: []
---
apiVersion: v1
kind: Pod
metadata:
  generateName: trial-client-
  labels:
    baxos.dev/access: demo
    baxos.dev/experiment: trial
    baxos.dev/region: ""
  ownerReferences:
  - apiVersion: baxos.dev/v1alpha1
    controller: true
    kind: BaxosExperiment
    name: trial
    uid: 0123-4567
spec:
  automountServiceAccountToken: false
  containers:
  - args:
    - bench
    - --json
    - --start-at=1970-01-01T00:00:00Z
    - --warmup=2s
    - --name=demo-1
    - --replica=demo-1
    - --seed=1
    - >-
      --endpoints=demo-1.demo-peers.lab.svc.cluster.local:2379,demo-0.demo-peers.lab.svc.cluster.local:2379
    - --rate=200
    - --duration=1m
    - --timeout=8s
    - --workload=kv
    - --read-percent=0
    - --keys=1000
    - --value-bytes=256
    env: []
    image: baxos:1
    name: bench
    resources:
      requests:
        cpu: 50m
        memory: 64Mi
    volumeMounts: []
  enableServiceLinks: false
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  volumes: []

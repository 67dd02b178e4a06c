apiVersion: v1
kind: Pod
metadata:
  generateName: trial-client-
  labels:
    baxos.dev/access: demo
    baxos.dev/experiment: trial
    baxos.dev/region: ap-east-1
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
    - --name=ap-east-1
    - --replica=demo-ap-east-1-0
    - --seed=0
    - >-
      --endpoints=demo-ap-east-1-0.demo-peers.lab.svc.cluster.local:6379,demo-us-east-1-0.demo-peers.lab.svc.cluster.local:6379,demo-eu-west-1-0.demo-peers.lab.svc.cluster.local:6379,demo-eu-west-1-1.demo-peers.lab.svc.cluster.local:6379
    - --rate=50
    - --duration=1m
    - --timeout=8s
    - --workload=ycsb-a
    - --keys=1000
    - --ca=/etc/baxos/client/ca.crt
    - --cert=/etc/baxos/client/tls.crt
    - --key=/etc/baxos/client/tls.key
    env:
    - name: BAXOS_REDIS_PASSWORD
      valueFrom:
        secretKeyRef:
          key: word
          name: login
    image: baxos:1
    name: bench
    resources:
      requests:
        cpu: 50m
        memory: 64Mi
    securityContext:
      readOnlyRootFilesystem: true
    volumeMounts:
    - mountPath: /etc/baxos/client
      name: client-tls
      readOnly: true
  enableServiceLinks: false
  imagePullSecrets:
  - name: registry
  nodeSelector:
    topology.kubernetes.io/region: ap-east-1
  restartPolicy: Never
  securityContext:
    fsGroup: 65532
    runAsUser: 65532
  terminationGracePeriodSeconds: 1
  tolerations:
  - key: dedicated
    operator: Exists
  volumes:
  - name: client-tls
    secret:
      defaultMode: 288
      secretName: demo-client-tls
---
apiVersion: v1
kind: Pod
metadata:
  generateName: trial-client-
  labels:
    baxos.dev/access: demo
    baxos.dev/experiment: trial
    baxos.dev/region: eu-west-1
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
    - --name=eu-west-1
    - --replica=demo-eu-west-1-0
    - --seed=1
    - >-
      --endpoints=demo-eu-west-1-0.demo-peers.lab.svc.cluster.local:6379,demo-eu-west-1-1.demo-peers.lab.svc.cluster.local:6379,demo-us-east-1-0.demo-peers.lab.svc.cluster.local:6379,demo-ap-east-1-0.demo-peers.lab.svc.cluster.local:6379
    - --rate=50
    - --duration=1m
    - --timeout=8s
    - --workload=ycsb-a
    - --keys=1000
    - --ca=/etc/baxos/client/ca.crt
    - --cert=/etc/baxos/client/tls.crt
    - --key=/etc/baxos/client/tls.key
    env:
    - name: BAXOS_REDIS_PASSWORD
      valueFrom:
        secretKeyRef:
          key: word
          name: login
    image: baxos:1
    name: bench
    resources:
      requests:
        cpu: 50m
        memory: 64Mi
    securityContext:
      readOnlyRootFilesystem: true
    volumeMounts:
    - mountPath: /etc/baxos/client
      name: client-tls
      readOnly: true
  enableServiceLinks: false
  imagePullSecrets:
  - name: registry
  nodeSelector:
    topology.kubernetes.io/region: eu-west-1
  restartPolicy: Never
  securityContext:
    fsGroup: 65532
    runAsUser: 65532
  terminationGracePeriodSeconds: 1
  tolerations:
  - key: dedicated
    operator: Exists
  volumes:
  - name: client-tls
    secret:
      defaultMode: 288
      secretName: demo-client-tls
---
apiVersion: v1
kind: Pod
metadata:
  generateName: trial-client-
  labels:
    baxos.dev/access: demo
    baxos.dev/experiment: trial
    baxos.dev/region: us-east-1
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
    - --name=us-east-1
    - --replica=demo-us-east-1-0
    - --seed=3
    - >-
      --endpoints=demo-us-east-1-0.demo-peers.lab.svc.cluster.local:6379,demo-eu-west-1-0.demo-peers.lab.svc.cluster.local:6379,demo-eu-west-1-1.demo-peers.lab.svc.cluster.local:6379,demo-ap-east-1-0.demo-peers.lab.svc.cluster.local:6379
    - --rate=50
    - --duration=1m
    - --timeout=8s
    - --workload=ycsb-a
    - --keys=1000
    - --ca=/etc/baxos/client/ca.crt
    - --cert=/etc/baxos/client/tls.crt
    - --key=/etc/baxos/client/tls.key
    env:
    - name: BAXOS_REDIS_PASSWORD
      valueFrom:
        secretKeyRef:
          key: word
          name: login
    image: baxos:1
    name: bench
    resources:
      requests:
        cpu: 50m
        memory: 64Mi
    securityContext:
      readOnlyRootFilesystem: true
    volumeMounts:
    - mountPath: /etc/baxos/client
      name: client-tls
      readOnly: true
  enableServiceLinks: false
  imagePullSecrets:
  - name: registry
  nodeSelector:
    topology.kubernetes.io/region: us-east-1
  restartPolicy: Never
  securityContext:
    fsGroup: 65532
    runAsUser: 65532
  terminationGracePeriodSeconds: 1
  tolerations:
  - key: dedicated
    operator: Exists
  volumes:
  - name: client-tls
    secret:
      defaultMode: 288
      secretName: demo-client-tls

# Stock Redis on three replicas. Clients connect to the Service `sessions` on port 6379.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: sessions
spec:
  replicas: 3
  stateMachine:
    redis:
      # Leave Redis room above the quota: it is checked before a write, not during it.
      quota: 256Mi
      resources:
        requests: {memory: 64Mi}
        limits: {memory: 512Mi}

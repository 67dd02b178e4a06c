# A new cluster that starts from the snapshot that rescue.yaml saved.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: restored
spec:
  replicas: 3
  restoreFrom:
    claimName: rescue
    path: survivor.snapshot

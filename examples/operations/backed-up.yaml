# A cluster that saves a snapshot every hour, and keeps a day of them.
# Put the claim on storage that does not fail together with the members' volumes.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: backups
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 10Gi}}
---
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: demo
spec:
  replicas: 3
  backup:
    schedule: "0 * * * *"
    claimName: backups
    keep: 24

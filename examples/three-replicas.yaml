# The smallest cluster that survives the loss of a member. Clients reach it at demo:2379 with any etcd client.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: demo
spec:
  replicas: 3

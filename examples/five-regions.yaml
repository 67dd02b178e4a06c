# One replica in each of the five regions of the Baxos paper. It survives the loss of any two.
# Each name must be the topology.kubernetes.io/region label of some node.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: global
spec:
  replicas: 5
  regions:
    - name: us-east-1
    - name: eu-west-1
    - name: us-west-1
    - name: ap-northeast-1
    - name: ap-east-1
  storage:
    size: 1Gi

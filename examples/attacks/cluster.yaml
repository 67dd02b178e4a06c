# Five replicas that may be attacked, with the round trips between their regions emulated.
# The other manifests in this folder aim at it.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: lab
spec:
  replicas: 5
  regions:
    - name: us-east-1
    - name: eu-west-1
    - name: us-west-1
    - name: ap-northeast-1
    - name: ap-east-1
  storage: {size: 1Gi, whenDeleted: Delete}
  experiments: {enabled: true, wan: aws}

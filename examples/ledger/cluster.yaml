# The ledger on three replicas. On one machine:
#   baxos local -f examples/ledger/cluster.yaml
# On Kubernetes, first build the image (see Dockerfile) and give it to the nodes.
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: ledger
spec:
  replicas: 3
  stateMachine:
    app:
      image: localhost/baxos-ledger:dev
      command: [python3, ledger.py]

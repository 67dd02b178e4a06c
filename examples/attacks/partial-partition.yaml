# Ireland cannot reach Asia, though both reach America.
apiVersion: baxos.dev/v1alpha1
kind: BaxosAttack
metadata:
  name: partial-partition
spec:
  cluster: lab
  target: {regions: [eu-west-1]}
  partition: {regions: [ap-northeast-1, ap-east-1]}

# The paper's delayed view change attack. It waits until the cluster has had a write, and so has a proposer.
apiVersion: baxos.dev/v1alpha1
kind: BaxosAttack
metadata:
  name: slow-proposer
spec:
  cluster: lab
  target: {proposer: {}}
  delay: {latency: 4s}
  pulse: {active: 4s, idle: 1s}
  duration: 30s

# Every 10 s, another two replicas lose 30% of the packets that their peers send them.
apiVersion: baxos.dev/v1alpha1
kind: BaxosAttack
metadata:
  name: lossy-minority
spec:
  cluster: lab
  target: {random: {count: 2, seed: 1}}
  loss: {percent: 30, direction: Ingress}
  pulse: {active: 10s, idle: 0s}
  duration: 1m

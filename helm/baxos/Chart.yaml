apiVersion: v2
name: baxos
description: The operator of Baxos, a leaderless consensus cluster that keeps serving when a replica is slowed
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [consensus, paxos, etcd, operator]
annotations:
  artifacthub.io/license: Apache-2.0

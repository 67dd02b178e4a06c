# A kind cluster whose nodes stand for the five regions: kind create cluster --config e2e/env/kind.yaml
apiVersion: kind.x-k8s.io/v1alpha4
kind: Cluster
nodes:
  - role: control-plane
  - {role: worker, labels: {topology.kubernetes.io/region: us-east-1}}
  - {role: worker, labels: {topology.kubernetes.io/region: eu-west-1}}
  - {role: worker, labels: {topology.kubernetes.io/region: us-west-1}}
  - {role: worker, labels: {topology.kubernetes.io/region: ap-northeast-1}}
  - {role: worker, labels: {topology.kubernetes.io/region: ap-east-1}}

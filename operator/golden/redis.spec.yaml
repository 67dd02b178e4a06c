# Redis with every setting, behind the shaper; the user's peer Secret; a policy without clients.
stateMachine:
  redis:
    image: redis:8
    quota: 500Mi
    resources: {requests: {memory: 1Gi}}
    passwordSecret: {name: redis-auth, key: secret}
tls: {peerSecretName: my-peers}
networkPolicy: {}
experiments: {enabled: true}

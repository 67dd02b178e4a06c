# An application with every setting. It cannot override its address.
stateMachine:
  app:
    image: example.com/app:1
    command: [python3]
    args: [app.py, ""]
    env:
      - {name: BAXOS_APP_ADDRESS, value: dropped}
      - {name: TOKEN, valueFrom: {secretKeyRef: {name: app, key: token}}}
    resources: {limits: {cpu: "1"}}
    securityContext: {runAsUser: 1000, capabilities: {add: []}}
    port: 5000

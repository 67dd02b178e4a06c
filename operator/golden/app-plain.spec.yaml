# An application with its defaults.
stateMachine: {app: {image: "example.com/app:1"}}

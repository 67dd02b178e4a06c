# Redis with its defaults, and Jobs without pod settings. Only a region may set the region label.
stateMachine: {redis: {}}
backup: {schedule: "0 * * * *", claimName: backups}
restoreFrom: {claimName: backups, path: old}
pod: {labels: {baxos.dev/region: dropped}, resources: {}}

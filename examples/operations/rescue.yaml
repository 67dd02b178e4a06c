# Saves what demo-0 holds, without asking a majority. For a cluster that has lost its majority for good.
# Change the survivor, the cluster's name and the image to yours; restored.yaml is the next step.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: rescue
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 8Gi}}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: rescue
spec:
  template:
    metadata:
      labels: {baxos.dev/access: demo}
    spec:
      restartPolicy: OnFailure
      securityContext: {runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: snapshot
          image: localhost/baxos:0.1.0
          args:
            - snapshot
            - save
            - /rescue/survivor.snapshot
            - --allow-stale
            - --endpoints=demo-0.demo-peers.$(NAMESPACE).svc.cluster.local:2380
            - --ca=/tls/ca.crt
            - --cert=/tls/tls.crt
            - --key=/tls/tls.key
          env:
            - {name: NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: rescue, mountPath: /rescue}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - {name: rescue, persistentVolumeClaim: {claimName: rescue}}
        - {name: tls, secret: {secretName: demo-peer-tls}}

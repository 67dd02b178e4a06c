# The operator, for those without Helm. `make manifests` writes this from the chart.
apiVersion: v1
kind: Namespace
metadata:
  name: baxos-system
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: baxos-operator
  namespace: "baxos-system"
  labels:
    app.kubernetes.io/name: baxos-operator
    app.kubernetes.io/instance: "baxos"
    app.kubernetes.io/version: "0.1.0"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  labels:
    app.kubernetes.io/instance: baxos
    app.kubernetes.io/name: baxos-operator
    app.kubernetes.io/version: 0.1.0
  name: baxos-operator-baxos-system
rules:
  # Clusters
  - {apiGroups: [baxos.dev], resources: [baxosclusters], verbs: [get, list, watch]}
  - {apiGroups: [baxos.dev], resources: [baxosclusters/status], verbs: [patch]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [services, secrets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [batch], resources: [cronjobs, jobs], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [pods, persistentvolumeclaims], verbs: [get, list, watch, patch, delete]}
  - {apiGroups: [""], resources: [pods/eviction], verbs: [create]}
  - {apiGroups: [""], resources: [events], verbs: [list, create]}
  # Attacks and experiments, with their clients' pods and their results
  - {apiGroups: [baxos.dev], resources: [baxosattacks], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [baxos.dev], resources: [baxosexperiments], verbs: [get, list, watch, patch]}
  - {apiGroups: [baxos.dev], resources: [baxosattacks/status, baxosexperiments/status], verbs: [patch]}
  - {apiGroups: [baxos.dev], resources: [baxosattacks/finalizers, baxosexperiments/finalizers], verbs: [update]}
  - {apiGroups: [""], resources: [pods], verbs: [create]}
  - {apiGroups: [""], resources: [pods/log], verbs: [get]}
  - {apiGroups: [""], resources: [configmaps], verbs: [get, create, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  labels:
    app.kubernetes.io/instance: baxos
    app.kubernetes.io/name: baxos-operator
    app.kubernetes.io/version: 0.1.0
  name: baxos-operator-baxos-system
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: baxos-operator-baxos-system}
subjects:
  - {kind: ServiceAccount, name: baxos-operator, namespace: "baxos-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  labels:
    app.kubernetes.io/instance: baxos
    app.kubernetes.io/name: baxos-operator
    app.kubernetes.io/version: 0.1.0
  name: baxos-operator-lease
  namespace: baxos-system
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [baxos-operator], verbs: [get, update]}
  # To end the running attacks when no other operator will follow
  - {apiGroups: [apps], resources: [deployments], resourceNames: [baxos-operator], verbs: [get, delete]}
  - {apiGroups: [""], resources: [namespaces], resourceNames: ["baxos-system"], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  labels:
    app.kubernetes.io/instance: baxos
    app.kubernetes.io/name: baxos-operator
    app.kubernetes.io/version: 0.1.0
  name: baxos-operator-lease
  namespace: baxos-system
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: baxos-operator-lease}
subjects:
  - {kind: ServiceAccount, name: baxos-operator, namespace: "baxos-system"}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: baxos-operator
  namespace: "baxos-system"
  labels:
    app.kubernetes.io/name: baxos-operator
    app.kubernetes.io/instance: "baxos"
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: baxos-operator
      app.kubernetes.io/instance: "baxos"
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: baxos
        app.kubernetes.io/name: baxos-operator
        app.kubernetes.io/version: 0.1.0
    spec:
      serviceAccountName: baxos-operator
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: "localhost/baxos:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - operator
            - "--image=localhost/baxos:0.1.0"
            - "--cluster-domain=cluster.local"
            - "--lease=baxos-operator"
            - "--deployment=baxos-operator"
            - "--listen-metrics=[::]:2381"
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            # It mostly waits, and each thread has memory of its own.
            - {name: TOKIO_WORKER_THREADS, value: "1"}
          terminationMessagePolicy: FallbackToLogsOnError
          ports:
            - {name: metrics, containerPort: 2381}
          readinessProbe: {httpGet: {path: /readyz, port: metrics}, periodSeconds: 2, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /livez, port: metrics}, periodSeconds: 20, timeoutSeconds: 10}
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 10m
              memory: 32Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}

{{- /* Before `helm uninstall`: stops the operator and ends the running attacks, so that no finalizer outlives it. */}}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "baxos.name" . }}-retire
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "baxos.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 2
  activeDeadlineSeconds: 180
  # One that failed is left behind by `helm uninstall --no-hooks`.
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      # A cluster's NetworkPolicy knows the operator by this label.
      labels: {{- merge (dict "app.kubernetes.io/name" "baxos-operator") .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      restartPolicy: Never
      serviceAccountName: {{ include "baxos.operator" . }}
      {{- include "baxos.podSettings" . | nindent 6 }}
      containers:
        - name: retire
          image: {{ include "baxos.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            {{- include "baxos.arguments" . | nindent 12 }}
            - --retire
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext: {{- include "baxos.containerSecurity" . | nindent 12 }}

apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "baxos.operator" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "baxos.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "baxos.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "baxos.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "baxos.operator" . }}
      {{- include "baxos.podSettings" . | nindent 6 }}
      containers:
        - name: operator
          image: {{ include "baxos.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            {{- include "baxos.arguments" . | nindent 12 }}
            - "--listen-metrics=[::]:2381"
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            # It mostly waits, and each thread has memory of its own.
            - {name: TOKIO_WORKER_THREADS, value: "1"}
            {{- with .Values.log }}
            - {name: BAXOS_LOG, value: {{ quote . }}}
            {{- end }}
            {{- with .Values.tracing.endpoint }}
            - {name: OTEL_EXPORTER_OTLP_ENDPOINT, value: {{ quote . }}}
            - {name: OTEL_SERVICE_NAME, value: baxos-operator}
            - {name: OTEL_TRACES_SAMPLER, value: parentbased_traceidratio}
            - {name: OTEL_TRACES_SAMPLER_ARG, value: {{ quote $.Values.tracing.sampleRatio }}}
            {{- end }}
          terminationMessagePolicy: FallbackToLogsOnError
          ports:
            - {name: metrics, containerPort: 2381}
          readinessProbe: {httpGet: {path: /readyz, port: metrics}, periodSeconds: 2, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /livez, port: metrics}, periodSeconds: 20, timeoutSeconds: 10}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext: {{- include "baxos.containerSecurity" . | nindent 12 }}

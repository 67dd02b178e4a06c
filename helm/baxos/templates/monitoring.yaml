{{- with .Values.monitoring }}
{{- if .podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "baxos.name" $ }}-replicas
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "baxos.monitoringLabels" $ | nindent 4 }}
spec:
  namespaceSelector:
    {{- if $.Values.watchNamespaces }}
    matchNames: {{ toJson $.Values.watchNamespaces }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchExpressions:
      - {key: baxos.dev/cluster, operator: Exists}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .podMonitor.interval }}
      relabelings:
        # Not `cluster`, which usually names the Kubernetes cluster.
        - {sourceLabels: [__meta_kubernetes_pod_label_baxos_dev_cluster], targetLabel: baxos_cluster}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "baxos.operator" $ }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "baxos.monitoringLabels" $ | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "baxos.selector" $ | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .podMonitor.interval }}
{{- end }}
{{- if .alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "baxos.name" $ }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "baxos.monitoringLabels" $ | nindent 4 }}
spec: {{- $.Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "baxos.name" $ }}-dashboard
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- merge (include "baxos.monitoringLabels" $ | fromYaml) (dict "grafana_dashboard" "1") | toYaml | nindent 4 }}
data:
  baxos.json: {{ $.Files.Get "files/dashboard.json" | toJson }}
{{- end }}
{{- end }}

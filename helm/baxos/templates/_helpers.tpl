{{/* "baxos" for a release of that name. Short enough for the names made from it, a test cluster's among them. */}}
{{- define "baxos.name" -}}
{{- $name := contains "baxos" .Release.Name | ternary .Release.Name (printf "%s-baxos" .Release.Name) | replace "." "-" -}}
{{- if gt (len $name) 24 -}}
{{- printf "%s-%s" (trunc 17 $name | trimSuffix "-") (sha256sum $name | trunc 6) -}}
{{- else -}}
{{- $name -}}
{{- end -}}
{{- end }}

{{- define "baxos.operator" -}}
{{ include "baxos.name" . }}-operator
{{- end }}

{{- define "baxos.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "baxos.selector" -}}
app.kubernetes.io/name: baxos-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "baxos.labels" -}}
{{ include "baxos.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{- define "baxos.monitoringLabels" -}}
{{ merge (include "baxos.labels" . | fromYaml) .Values.monitoring.labels | toYaml }}
{{- end }}

{{/* What the operator's pods and the test's pod share. With baxos.containerSecurity, it meets the restricted standard. */}}
{{- define "baxos.podSettings" -}}
securityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
{{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with get $.Values $field }}
{{ dict $field . | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{- define "baxos.containerSecurity" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end }}

{{- define "baxos.arguments" -}}
- operator
- {{ print "--image=" (include "baxos.image" .) | quote }}
- {{ print "--cluster-domain=" .Values.clusterDomain | quote }}
- "--lease={{ include "baxos.operator" . }}"
- "--deployment={{ include "baxos.operator" . }}"
{{- with .Values.watchNamespaces }}
- "--namespaces={{ join "," . }}"
{{- end }}
{{- end }}

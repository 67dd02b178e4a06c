{{- define "baxos.rules" -}}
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
{{- end }}

{{- /* A Role and its binding in .namespace, or a ClusterRole and its binding if that is empty. */}}
{{- define "baxos.grant" }}
{{- $kind := empty .namespace | ternary "ClusterRole" "Role" }}
{{- $metadata := dict "name" .name "labels" (include "baxos.labels" .top | fromYaml) }}
{{- with .namespace }}{{ $_ := set $metadata "namespace" . }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata: {{- toYaml $metadata | nindent 2 }}
rules: {{- .rules | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata: {{- toYaml $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ .name }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "baxos.operator" .top }}, namespace: {{ .top.Release.Namespace | quote }}}
{{- end }}

{{- define "baxos.ownRules" -}}
{{- $operator := include "baxos.operator" . -}}
- {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
- {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ $operator }}], verbs: [get, update]}
# To end the running attacks when no other operator will follow
- {apiGroups: [apps], resources: [deployments], resourceNames: [{{ $operator }}], verbs: [get, delete]}
- {apiGroups: [""], resources: [namespaces], resourceNames: [{{ quote .Release.Namespace }}], verbs: [get]}
{{- end }}

{{- $operator := include "baxos.operator" . -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $operator }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "baxos.labels" . | nindent 4 }}
{{- include "baxos.grant" (dict "top" . "name" (print $operator "-lease") "namespace" .Release.Namespace "rules" (include "baxos.ownRules" .)) }}
{{- range .Values.watchNamespaces | default (list "") }}
{{- include "baxos.grant" (dict "top" $ "name" (print $operator "-" $.Release.Namespace) "namespace" . "rules" (include "baxos.rules" $)) }}
{{- end }}

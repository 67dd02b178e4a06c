{{- /*
Templates, because Helm never upgrades what is in a chart's crds/ directory.
Kept on uninstall, because deleting a CRD deletes every cluster made from it.
*/}}
{{- if .Values.crds.install }}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
{{- $keep := dict "annotations" (dict "helm.sh/resource-policy" "keep") "labels" (dict "app.kubernetes.io/managed-by" "Helm") }}
---
{{ merge ($.Files.Get $path | fromYaml) (dict "metadata" $keep) | toYaml }}
{{- end }}
{{- end }}

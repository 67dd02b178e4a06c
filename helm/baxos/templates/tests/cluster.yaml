{{- /* For `helm test`: the operator founds a cluster, and its members agree on a command through the log. */}}
{{- $name := print (include "baxos.name" .) "-test" }}
{{- if not (regexMatch "^[a-z]" $name) }}{{ $name = print "baxos-" $name }}{{ end }}
{{- $namespace := first .Values.watchNamespaces | default .Release.Namespace }}
{{- $endpoints := list }}
{{- range until 3 }}
{{- $endpoints = append $endpoints (printf "%s-%d.%s-peers.%s.svc.%s:2380" $name . $name $namespace $.Values.clusterDomain) }}
{{- end }}
{{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" -}}
apiVersion: baxos.dev/v1alpha1
kind: BaxosCluster
metadata:
  name: {{ $name }}
  namespace: {{ quote $namespace }}
  annotations: {{- merge (dict "helm.sh/hook-weight" "-1") $hook | toYaml | nindent 4 }}
spec:
  replicas: 3
  storage: {size: 1Gi, whenDeleted: Delete}
  pod: {{- pick .Values "imagePullSecrets" "tolerations" "nodeSelector" | toYaml | nindent 4 }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}
  namespace: {{ quote $namespace }}
  annotations: {{- toYaml $hook | nindent 4 }}
spec:
  # It fails until the cluster is up. Six retries span ten minutes.
  backoffLimit: 6
  template:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      {{- include "baxos.podSettings" . | nindent 6 }}
      containers:
        - name: status
          image: {{ include "baxos.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [status, --compare, --ca=/tls/ca.crt, --cert=/tls/tls.crt, --key=/tls/tls.key, "--endpoints={{ join "," $endpoints }}"]
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext: {{- include "baxos.containerSecurity" . | nindent 12 }}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - {name: tls, secret: {secretName: {{ $name }}-peer-tls}}

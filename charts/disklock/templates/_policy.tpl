{{/*
The head of a policy and its binding; the caller continues the policy's spec. Policies run inside
the API server, so they hold with the operator down. Takes (list $ name action keep).
*/}}
{{- define "disklock.policy" -}}
{{- $name := index . 1 -}}
{{- $metadata := dict "name" $name "labels" (include "disklock.labels" (list (index . 0) "policy") | fromYaml) -}}
{{- if index . 3 }}{{ $_ := set $metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}{{ end -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {{- toYaml $metadata | nindent 2 }}
spec:
  policyName: {{ $name }}
  validationActions: [{{ index . 2 }}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {{- toYaml $metadata | nindent 2 }}
{{- end }}

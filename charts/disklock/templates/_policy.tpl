{{/*
The head of a policy and its binding; the caller continues the policy's spec. Policies run inside
the API server, so they hold with the operator down. Takes (list $ name action keep),
and then "perDiskLock" for a policy that is run with each DiskLock of the request's namespace.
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
  {{- if has "perDiskLock" (slice . 4) }}
  paramRef: { selector: {}, parameterNotFoundAction: Allow }
  {{- with ((index . 0).Values.unlockedPods).exemptNamespaces }}
  matchResources:
    namespaceSelector:
      matchExpressions:
        - { key: kubernetes.io/metadata.name, operator: NotIn, values: {{ toJson . }} }
  {{- end }}
  {{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {{- toYaml $metadata | nindent 2 }}
{{- end }}

{{/* CEL: whether an optional map has a key that asks for locks. Takes the map's expression. */}}
{{- define "disklock.asks" -}}
['disklock.io/locks', 'disklock.io/volumes'].exists(key, key in {{ . }}.orValue({}))
{{- end }}

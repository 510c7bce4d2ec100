{{- /*
Helm never upgrades what lies in a chart's crds/ folder, so these are templates. They outlive an
uninstall: deleting them would delete every DiskLock, and wait for ever on the held ones.
*/}}
{{- if .Values.crds.install }}
{{- range $path, $_ := .Files.Glob "definitions/*.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- if not (include "disklock.isForeign" (list $ $crd.apiVersion $crd.kind $crd.metadata.name)) }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
---
{{ toYaml $crd }}
{{- end }}
{{- end }}
{{- end }}

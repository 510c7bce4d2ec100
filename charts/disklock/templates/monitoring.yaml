{{- /* `helm upgrade --reuse-values` from an older chart has no such key. */}}
{{- $metrics := .Values.metrics | default dict }}
{{- $labels := include "disklock.labels" (list . "monitoring") | fromYaml }}
{{- if dig "podMonitor" "enabled" false $metrics }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: disklock
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge dict ($metrics.podMonitor.labels | default dict) $labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: disklock
    matchExpressions:
      - { key: app.kubernetes.io/component, operator: In, values: [operator, sidecar] }
  podMetricsEndpoints:
    - port: health
      interval: {{ $metrics.podMonitor.interval | default "15s" }}
      # A metric's namespace and pod are those of the locked pod, not of the one that is scraped.
      honorLabels: true
      relabelings:
        - { action: replace, sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: node }
{{- end }}
{{- if dig "rules" "enabled" false $metrics }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: disklock
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge dict ($metrics.rules.labels | default dict) $labels | toYaml | nindent 4 }}
spec: {{- .Files.Get "monitoring/alerts.yaml" | fromYaml | toYaml | nindent 2 }}
{{- end }}
{{- if dig "dashboard" "enabled" false $metrics }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: disklock-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge dict ($metrics.dashboard.labels | default dict) $labels | toYaml | nindent 4 }}
data:
  disklock.json: {{ .Files.Get "monitoring/dashboard.json" | toJson }}
{{- end }}

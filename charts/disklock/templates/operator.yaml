{{- $operator := list . "operator" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: disklock-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "disklock.labels" $operator | nindent 4 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: {{- include "disklock.selector" $operator | nindent 6 }}
  template:
    metadata:
      labels: {{- include "disklock.labels" $operator | nindent 8 }}
      {{- with .Values.operator.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: disklock-operator
      {{- include "disklock.placement" (list . .Values.operator) | nindent 6 }}
      # A failover needs the webhook to admit the replacement pod, so one node must not take both.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "disklock.selector" $operator | nindent 14 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: operator
          image: {{ include "disklock.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [node, /opt/disklock/operator.mjs]
          env:
            - name: DISKLOCK_NAMESPACE
              value: {{ .Release.Namespace | quote }}
            - name: DISKLOCK_GATE_IMAGE
              value: {{ include "disklock.image" . | quote }}
            - name: DISKLOCK_GATE_PULL_POLICY
              value: {{ .Values.image.pullPolicy }}
            - name: DISKLOCK_GATE_RESOURCES
              value: {{ .Values.gate.resources | default dict | toJson | quote }}
            - name: DISKLOCK_NODE_PLACEMENT
              value: {{ include "disklock.placement" (list . .Values.sidecar) | fromYaml | toJson | quote }}
            - name: DISKLOCK_LOG_LEVEL
              value: {{ .Values.logLevel }}
          ports:
            - { name: webhook, containerPort: 9443 }
            - { name: health, containerPort: 8081 }
          {{- include "disklock.probes" . | nindent 10 }}
          resources: {{- toYaml .Values.operator.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: disklock-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "disklock.labels" $operator | nindent 4 }}
spec:
  selector: {{- include "disklock.selector" $operator | nindent 4 }}
  ports:
    - { name: webhook, port: 443, targetPort: webhook }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: disklock-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "disklock.labels" $operator | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "disklock.selector" $operator | nindent 6 }}

{{- range $component := list "operator" "sidecar" }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: disklock-{{ $component }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "disklock.labels" (list $ $component) | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: disklock-{{ $component }}
  labels: {{- include "disklock.labels" (list $ $component) | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: disklock-{{ $component }} }
subjects:
  - { kind: ServiceAccount, name: disklock-{{ $component }}, namespace: {{ $.Release.Namespace | quote }} }
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: disklock-sidecar
  labels: {{- include "disklock.labels" (list . "sidecar") | nindent 4 }}
rules:
  - { apiGroups: [""], resources: [pods], verbs: [list, watch] }
  - { apiGroups: [disklock.io], resources: [disklocks], verbs: [list, watch] }
  - { apiGroups: [disklock.io], resources: [locknodes], verbs: [get, list, watch] }
  - { apiGroups: [disklock.io], resources: [locknodes/status], verbs: [patch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: disklock-operator
  labels: {{- include "disklock.labels" (list . "operator") | nindent 4 }}
rules:
  # It deletes only pods that are fenced.
  - { apiGroups: [""], resources: [pods], verbs: [get, list, watch, delete] }
  - { apiGroups: [""], resources: [pods/status], verbs: [patch] }
  - { apiGroups: [""], resources: [nodes], verbs: [list, watch] }
  - { apiGroups: [""], resources: [events], verbs: [create] }
  - { apiGroups: [disklock.io], resources: [disklocks], verbs: [get, list, watch, patch] }
  - { apiGroups: [disklock.io], resources: [disklocks/status], verbs: [patch] }
  - { apiGroups: [disklock.io], resources: [locknodes], verbs: [list, watch, create, patch, delete] }
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [disklock-operator]
    verbs: [get, list, watch, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: disklock-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "disklock.labels" (list . "operator") | nindent 4 }}
rules:
  # RBAC cannot limit "create" to a name.
  - { apiGroups: [""], resources: [secrets], verbs: [create] }
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [disklock-operator-tls]
    verbs: [get, list, watch, patch]
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create] }
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [disklock-operator]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: disklock-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "disklock.labels" (list . "operator") | nindent 4 }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: disklock-operator }
subjects:
  - { kind: ServiceAccount, name: disklock-operator, namespace: {{ .Release.Namespace | quote }} }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: disklock-view
  labels:
    {{- include "disklock.labels" (list . "users") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - { apiGroups: [disklock.io], resources: [disklocks], verbs: [get, list, watch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: disklock-edit
  labels:
    {{- include "disklock.labels" (list . "users") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [disklock.io]
    resources: [disklocks]
    verbs: [create, update, patch, delete, deletecollection]

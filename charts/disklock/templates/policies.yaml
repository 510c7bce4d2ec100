{{- $ourKey := include "disklock.ourKey" . }}
{{- if not (include "disklock.isForeign" (list . "admissionregistration.k8s.io/v1" "ValidatingAdmissionPolicy" "disklock-gate-first")) }}
{{ include "disklock.policy" (list . "disklock-gate-first" "Deny" .Values.refuseLockedPodsAfterUninstall) }}
spec:
  matchConstraints:
    resourceRules:
      - { apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE] }
  variables:
    - name: asks
      expression: {{ include "disklock.asks" "object.metadata.?annotations" | quote }}
    - name: gated
      expression: object.spec.?initContainers.orValue([]).exists(c, c.name == 'disklock-gate')
  validations:
    - expression: "!variables.asks || variables.gated"
      message: >-
        The pod asks for a lock, but disklock is not installed, so it would run unprotected. Install
        disklock, or remove its disklock.io/ annotations.
    - expression: "!variables.asks || !variables.gated || object.spec.initContainers[0].name == 'disklock-gate'"
      message: >-
        Another webhook keeps putting an init container before disklock-gate, where it would run
        without the lock. Configure that webhook to add its container last.
    - expression: variables.asks || !variables.gated
      message: >-
        The pod has the init container disklock-gate but asks for no lock, so it would wait for ever.
        If it is a copy of a locked pod, keep its disklock.io/ annotations (kubectl debug has
        --keep-annotations). Otherwise remove that container.
{{- end }}
---
{{ include "disklock.policy" (list . "disklock-fixed-request" "Deny" false) }}
spec:
  matchConstraints:
    resourceRules:
      # A status update can change annotations too.
      - { apiGroups: [""], apiVersions: [v1], resources: [pods, pods/status], operations: [UPDATE] }
  variables:
    - { name: was, expression: "oldObject.metadata.?annotations.orValue({})" }
    - { name: now, expression: "object.metadata.?annotations.orValue({})" }
  validations:
    - expression: >-
        variables.now.all(key, !key.matches('{{ $ourKey }}')
          || (key in variables.was && variables.was[key] == variables.now[key]))
        && variables.was.all(key, !key.matches('{{ $ourKey }}') || key in variables.now)
      message: >-
        A pod's disklock.io/ annotations cannot be added, changed or removed, because its locks
        cover its whole life. Change the pod template, or delete the pod and create it again.
---
{{ include "disklock.policy" (list . "disklock-ephemeral-containers" "Deny" false) }}
spec:
  matchConstraints:
    resourceRules:
      - { apiGroups: [""], apiVersions: [v1], resources: [pods/ephemeralcontainers], operations: [UPDATE] }
  matchConditions:
    - name: has-a-gate
      expression: object.spec.?initContainers.orValue([]).exists(c, c.name == 'disklock-gate')
  variables:
    # Ephemeral containers start at once, without waiting for init containers.
    - name: passed
      expression: >-
        oldObject.status.?initContainerStatuses.orValue([]).exists(s,
          s.name == 'disklock-gate' && s.?state.?terminated.?exitCode.orValue(1) == 0)
    - name: guarded
      expression: >-
        object.spec.initContainers[0].?volumeMounts.orValue([])
          .filter(m, !variables.passed || m.?readOnly.orValue(false)).map(m, m.name)
    - name: added
      expression: >-
        object.spec.?ephemeralContainers.orValue([]).filter(c,
          !oldObject.spec.?ephemeralContainers.orValue([]).exists(old, old.name == c.name))
  validations:
    - expression: >-
        variables.added.all(c, c.?volumeMounts.orValue([]).all(m,
          m.?readOnly.orValue(false) || !(m.name in variables.guarded)))
      message: >-
        The ephemeral container could write to a volume whose lock this pod does not hold. Set
        readOnly: true on its volumeMount, or wait until the pod has the lock.
    - expression: >-
        variables.passed || variables.added.all(c, c.?volumeDevices.orValue([]).all(d,
          !object.spec.initContainers[0].?volumeDevices.orValue([]).exists(g, g.name == d.name)))
      message: >-
        The ephemeral container could write to a device whose lock this pod does not hold. Wait
        until the pod has the lock.
---
{{ include "disklock.policy" (list . "disklock-misplaced-request" "Warn" false) }}
spec:
  failurePolicy: Ignore
  matchConstraints:
    resourceRules:
      - apiGroups: [apps, batch]
        apiVersions: [v1]
        resources: [deployments, statefulsets, daemonsets, jobs, cronjobs]
        operations: [CREATE, UPDATE]
  matchConditions:
    - name: annotated
      expression: >-
        {{ include "disklock.asks" "object.metadata.?annotations" }}
        || dyn(object.spec).?volumeClaimTemplates.orValue([]).exists(claim,
          {{ include "disklock.asks" "claim.?metadata.?annotations" }})
  variables:
    - name: template
      expression: dyn(object.spec).?jobTemplate.?spec.orValue(dyn(object.spec)).template
  validations:
    - expression: {{ include "disklock.asks" "variables.template.?metadata.?annotations" | quote }}
      message: >-
        A disklock.io/ annotation is on the workload itself or on a claim template, where it locks
        nothing. Move it to the pod template's metadata.annotations.
---
{{ include "disklock.policy" (list . "disklock-own-report" "Deny" false) }}
spec:
  matchConstraints:
    resourceRules:
      - { apiGroups: [disklock.io], apiVersions: ["*"], resources: [locknodes/status], operations: [UPDATE] }
  matchConditions:
    - name: from-a-sidecar
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:disklock-sidecar'
  validations:
    # A report can get pods deleted and hosts declared stopped, so no node may speak for another.
    - expression: >-
        object.metadata.name in
          request.userInfo.?extra[?'authentication.kubernetes.io/node-name'].orValue([])
      reason: Forbidden
      message: A sidecar may report only on its own node, with its pod's own token.

{{- /*
A DiskLock's spec.unlockedPods. These fail open: the API server cannot run a policy whose paramKind
it has not loaded, as just after the install, and would otherwise refuse every pod of the cluster.
*/}}
{{- range $action := list "Deny" "Warn" }}
---
{{ include "disklock.policy" (list $ (printf "disklock-unlocked-pods-%s" (lower $action)) $action false "perDiskLock") }}
spec:
  failurePolicy: Ignore
  paramKind: { apiVersion: disklock.io/v1alpha1, kind: DiskLock }
  matchConstraints:
    resourceRules:
      - { apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE] }
  matchConditions:
    - name: applies
      expression: has(params.spec.claimName) && params.spec.unlockedPods == '{{ $action }}'
  variables:
    - name: volumes
      expression: >-
        object.spec.?volumes.orValue([]).filter(v, has(v.persistentVolumeClaim)
          && v.persistentVolumeClaim.claimName == params.spec.claimName).map(v, v.name)
    # The webhook writes both the list and the gate, whatever the pod came with.
    - name: locks
      expression: object.metadata.?annotations[?'disklock.io/resolved-locks'].orValue('')
    - name: asks
      expression: (',' + variables.locks).contains(',' + params.metadata.name + ':')
    # Pods that each lock their own file of one claim must all mount that claim.
    - name: locksAnotherFile
      expression: >-
        has(params.spec.path) && variables.locks != ''
        && object.spec.?initContainers.orValue([]).exists(c, c.name == 'disklock-gate'
          && c.?volumeMounts.orValue([]).exists(m, m.name in variables.volumes))
  validations:
    - expression: size(variables.volumes) == 0 || variables.asks || variables.locksAnotherFile
      reason: Forbidden
      messageExpression: >-
        'The pod mounts the claim "' + params.spec.claimName + '" without asking for its DiskLock "'
        + params.metadata.name + '", which has unlockedPods: {{ $action }}. Add the annotation disklock.io/locks: '
        + params.metadata.name + ', or ' + params.metadata.name + ':readonly if it only reads.'
{{- end }}
---
# What is said of a workload's pods goes to its controller, so the person who applies it is told here.
{{ include "disklock.policy" (list . "disklock-unlocked-workloads" "Warn" false "perDiskLock") }}
spec:
  failurePolicy: Ignore
  paramKind: { apiVersion: disklock.io/v1alpha1, kind: DiskLock }
  matchConstraints:
    resourceRules:
      - apiGroups: [apps, batch]
        apiVersions: [v1]
        resources: [deployments, statefulsets, daemonsets, jobs, cronjobs]
        operations: [CREATE, UPDATE]
  matchConditions:
    - name: applies
      expression: has(params.spec.claimName) && params.spec.unlockedPods != 'Allow'
  variables:
    - name: template
      expression: dyn(object.spec).?jobTemplate.?spec.orValue(dyn(object.spec)).template
    - name: mounts
      expression: >-
        variables.template.spec.?volumes.orValue([]).exists(v, has(v.persistentVolumeClaim)
          && v.persistentVolumeClaim.claimName == params.spec.claimName)
        || dyn(object.spec).?volumeClaimTemplates.orValue([]).exists(claim,
          params.spec.claimName.matches('-[0-9]+$')
          && params.spec.claimName == claim.metadata.name + '-' + object.metadata.name
            + params.spec.claimName.find('-[0-9]+$'))
  validations:
    # Which locks a template asks for is known only once it is a pod.
    - expression: >-
        !variables.mounts || {{ include "disklock.asks" "variables.template.?metadata.?annotations" }}
      messageExpression: >-
        'Its pods mount the claim "' + params.spec.claimName + '" without asking for its DiskLock "'
        + params.metadata.name + '", so they will '
        + (params.spec.unlockedPods == 'Deny' ? 'be refused' : 'run beside its holder')
        + '. Add the annotation disklock.io/locks or disklock.io/volumes to the pod template.'

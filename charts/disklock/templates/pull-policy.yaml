{{ include "disklock.policy" (list . "disklock-only-pulls" "Deny" false) }}
spec:
  matchConstraints:
    resourceRules:
      - { apiGroups: [""], apiVersions: [v1], resources: [pods/ephemeralcontainers], operations: [UPDATE] }
  matchConditions:
    - name: from-the-operator
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:disklock-operator'
  variables:
    - name: added
      expression: >-
        object.spec.?ephemeralContainers.orValue([]).filter(c,
          !oldObject.spec.?ephemeralContainers.orValue([]).exists(old, old.name == c.name))
  validations:
    # RBAC alone would let the operator run anything in any pod.
    - expression: >-
        variables.added.all(c, c.?command.orValue([]) == ['/disklock-only-pulls-this-image']
          && !has(c.volumeMounts) && !has(c.volumeDevices) && !has(c.env) && !has(c.envFrom)
          && !has(c.targetContainerName)
          && (object.spec.containers.exists(own, own.image == c.image)
            || object.spec.?initContainers.orValue([]).exists(own, own.image == c.image)))
      reason: Forbidden
      message: The operator may add an ephemeral container only to pull one of the pod's own images.

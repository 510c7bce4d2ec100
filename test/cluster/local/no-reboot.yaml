# The local cluster's nodes share the real machine's kernel, so no pod may be able to reset it.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: { name: no-reboot }
spec:
  matchConstraints:
    resourceRules:
      - { apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods] }
  validations:
    - expression: >-
        (object.spec.containers + object.spec.?initContainers.orValue([])).all(container,
          container.?securityContext.?capabilities.?add.orValue([]).all(name,
            !(name.upperAscii() in ['SYS_BOOT', 'CAP_SYS_BOOT', 'ALL'])))
      message: This cluster shares your machine's kernel, so it refuses SYS_BOOT. Turn fencing.resetNode off.
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: { name: no-reboot }
spec: { policyName: no-reboot, validationActions: [Deny] }

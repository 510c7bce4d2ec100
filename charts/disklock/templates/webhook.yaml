# The operator fills in caBundle. Leaving it out here keeps every render the same, and keeps an
# apply from resetting it. While pods with acquire: BeforeMount await their binding, it also keeps a
# second webhook here, for those pods alone.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: disklock-operator
  labels: {{- include "disklock.labels" (list . "operator") | nindent 4 }}
webhooks:
  - name: pods.disklock.io
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    # Puts the gate back in front of whatever a later webhook adds.
    reinvocationPolicy: IfNeeded
    timeoutSeconds: 10
    clientConfig:
      service: { namespace: {{ .Release.Namespace | quote }}, name: disklock-operator, path: /pods, port: 443 }
    rules:
      - { apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE] }
    # The API server decides this by itself, so other pods never depend on the operator.
    matchConditions:
      - name: asks-for-a-lock
        expression: >-
          object.metadata.?annotations.orValue({}).exists(key, key.matches('{{ include "disklock.ourKey" . }}'))
          || {{ include "disklock.asks" "object.metadata.?labels" }}

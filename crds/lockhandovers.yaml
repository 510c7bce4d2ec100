# Made by `npm run generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: lockhandovers.disklock.io
spec:
  group: disklock.io
  scope: Namespaced
  names:
    kind: LockHandover
    listKind: LockHandoverList
    singular: lockhandover
    plural: lockhandovers
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: From
          type: string
          jsonPath: .spec.from
        - name: To
          type: string
          jsonPath: .spec.to
        - name: Mode
          type: string
          jsonPath: .spec.mode
        - name: Phase
          type: string
          jsonPath: .status.phase
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
        - name: Message
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].message
          priority: 1
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                from:
                  type: string
                  maxLength: 253
                  description: The pod that holds the locks.
                  x-kubernetes-validations:
                    - rule: self.matches('^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$')
                      message: must be the name of a pod in this namespace
                to:
                  type: string
                  maxLength: 253
                  description: The pod that is to get them.
                  x-kubernetes-validations:
                    - rule: self.matches('^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$')
                      message: must be the name of a pod in this namespace
                mode:
                  default: Cold
                  description: Cold evicts the source, and then the target starts. Live starts the target without the locks, and the two applications pass them over their sockets.
                  type: string
                  enum:
                    - Cold
                    - Live
                timeout:
                  default: 2m
                  description: How long each phase may take. For Cold, allow for the source's grace period.
                  type: string
                  maxLength: 32
                  x-kubernetes-validations:
                    - rule: self.matches('^([0-9]{1,7}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$')
                      message: must be a number and a unit (ms, s, m or h), such as 30s, 7.5s or 1m30s
                    - rule: "!self.matches('^([0-9]{1,7}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') || (duration(self) >= duration('1s') && duration(self) <= duration('24h'))"
                      message: must be between 1s and 24h
              required:
                - from
                - to
              description: Who hands over to whom. Immutable.
              x-kubernetes-validations:
                - rule: self.from != self.to
                  message: from and to must be two pods
                - rule: self == oldSelf
                  message: cannot be changed. Delete the LockHandover to call it off
            status:
              type: object
              properties:
                phase:
                  type: string
                  enum:
                    - Pending
                    - Prepared
                    - Released
                    - Succeeded
                    - Failed
                  description: "Prepared: the disk will pass to the target alone, which is ready. Released: the source has let go."
                since:
                  type: string
                  format: date-time
                  description: When the phase began, or when it was called off.
                source:
                  description: Fixed once both pods are found.
                  type: object
                  properties:
                    name:
                      type: string
                      description: The pod's name.
                    uid:
                      type: string
                      description: The pod's UID.
                    node:
                      type: string
                      description: Its node.
                    ip:
                      description: Its address.
                      type: string
                  required:
                    - name
                    - uid
                    - node
                target:
                  description: Fixed once both pods are found.
                  type: object
                  properties:
                    name:
                      type: string
                      description: The pod's name.
                    uid:
                      type: string
                      description: The pod's UID.
                    node:
                      type: string
                      description: Its node.
                    ip:
                      description: Its address.
                      type: string
                  required:
                    - name
                    - uid
                    - node
                locks:
                  default: []
                  description: The DiskLocks that the two share.
                  type: array
                  items:
                    type: string
                state:
                  description: The source's state string.
                  type: string
                calledOff:
                  description: Set while the locks go back to the source. It still succeeds if the target is first.
                  type: object
                  properties:
                    reason:
                      type: string
                      description: The cause, as one CamelCase word.
                    message:
                      type: string
                      description: The cause and the remedy.
                  required:
                    - reason
                    - message
                observedGeneration:
                  description: The generation that this status describes.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                conditions:
                  default: []
                  description: "Ready: True if it succeeded, False if it failed."
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: What the condition is about.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether it holds.
                      reason:
                        type: string
                        description: The cause, as one CamelCase word.
                      message:
                        type: string
                        description: The cause and, where a person can help, the remedy.
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When the status last changed.
                      observedGeneration:
                        description: The generation that was judged.
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
              required:
                - phase
                - since
              description: What the nodes report. It never decides who holds a lock; the disk does.
          required:
            - spec
          description: Passes the locks that two pods share from one to the other, and to no third.

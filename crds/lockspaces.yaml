# Made by `npm run generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: lockspaces.disklock.io
spec:
  group: disklock.io
  scope: Cluster
  names:
    kind: Lockspace
    listKind: LockspaceList
    singular: lockspace
    plural: lockspaces
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Driver
          type: string
          jsonPath: .spec.driver
        - name: Joined
          type: string
          jsonPath: .status.joined
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Degraded
          type: string
          jsonPath: .status.conditions[?(@.type=="Degraded")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
        - name: Disk-Name
          type: string
          jsonPath: .spec.name
          priority: 1
        - name: Caretaker
          type: string
          jsonPath: .status.caretaker
          priority: 1
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                driver:
                  default: fcntl
                  description: fcntl locks files, as virtlockd does. lease needs only shared sectors, and is sanlock's format. Immutable.
                  type: string
                  enum:
                    - fcntl
                    - lease
                volumes:
                  maxItems: 5
                  type: array
                  items:
                    type: object
                    properties:
                      claimName:
                        description: A claim in disklock's namespace, with a file system that every node can mount.
                        x-kubernetes-validations:
                          - rule: self.matches('^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$')
                            message: must be the name of a PersistentVolumeClaim in disklock's own namespace
                        type: string
                        maxLength: 253
                      hostPath:
                        description: A directory at which every node has the same storage mounted. It must exist.
                        x-kubernetes-validations:
                          - rule: self.matches('^/+[^/]') && !self.matches('(^|/)[.][.](/|$)|[[:cntrl:]]')
                            message: must be an absolute path below the root, on one line and with no ".."
                        type: string
                        maxLength: 1024
                    x-kubernetes-validations:
                      - rule: has(self.claimName) != has(self.hostPath)
                        message: give either claimName or hostPath
                  description: Where the locks are kept. With 3 or 5, a majority decides. Immutable.
                  x-kubernetes-validations:
                    - rule: size(self) in [1, 3, 5]
                      message: give 1, 3 or 5, so that there is a majority
                    - rule: self.all(a, self.exists_one(b, a == b))
                      message: "each volume gets one vote: name each once"
                name:
                  default: __LIBVIRT__DISKS__
                  description: "For lease: the lockspace's name and file on the disk. Immutable."
                  x-kubernetes-validations:
                    - rule: self.matches('^[A-Za-z0-9_][A-Za-z0-9_.-]*$') && !self.matches('^[0-9a-f]{32}$')
                      message: use letters, digits, "_", "." and "-", and not the 32 hex digits of a lease
                  type: string
                  maxLength: 48
                failoverAfter:
                  description: If given, it replaces each DiskLock's own. A change applies to later grants.
                  type: string
                  maxLength: 32
                  x-kubernetes-validations:
                    - rule: self.matches('^([0-9]{1,7}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$')
                      message: must be a number and a unit (ms, s, m or h), such as 30s, 7.5s or 1m30s
                    - rule: "!self.matches('^([0-9]{1,7}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') || (duration(self) >= duration('3s') && duration(self) <= duration('1h'))"
                      message: must be between 3s and 1h
                hostIds:
                  description: "For lease: ids that no sanlock host is given. Each grant takes one."
                  type: object
                  properties:
                    first:
                      type: integer
                      minimum: 1
                      maximum: 2000
                      description: The lowest.
                    last:
                      type: integer
                      minimum: 1
                      maximum: 2000
                      description: The highest.
                  required:
                    - first
                    - last
                  x-kubernetes-validations:
                    - rule: self.first <= self.last
                      message: first cannot exceed last
                watchdogFireTimeout:
                  default: 60s
                  description: "For lease: the watchdog_fire_timeout of the lockspace's sanlock hosts."
                  type: string
                  maxLength: 32
                  x-kubernetes-validations:
                    - rule: self.matches('^([0-9]{1,7}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$')
                      message: must be a number and a unit (ms, s, m or h), such as 30s, 7.5s or 1m30s
                    - rule: "!self.matches('^([0-9]{1,7}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') || (duration(self) >= duration('1s') && duration(self) <= duration('1h'))"
                      message: must be between 1s and 1h
                cleanupEvery:
                  default: 24h
                  description: How often the files of free locks are deleted. 0s never does.
                  type: string
                  maxLength: 32
                  x-kubernetes-validations:
                    - rule: self.matches('^([0-9]{1,7}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$')
                      message: must be a number and a unit (ms, s, m or h), such as 30s, 7.5s or 1m30s
                    - rule: "!self.matches('^([0-9]{1,7}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') || (duration(self) >= duration('0s') && duration(self) <= duration('576h'))"
                      message: must be between 0s and 576h
                nodeSelector:
                  description: The labels of the nodes that join. Pods that use it are kept to those nodes.
                  type: object
                  additionalProperties:
                    type: string
                namespaceSelector:
                  description: The namespaces whose pods may take locks in it; all, if left out. They share its keys.
                  type: object
                  properties:
                    matchLabels:
                      description: Labels that must all be there.
                      type: object
                      additionalProperties:
                        type: string
                    matchExpressions:
                      description: Tests that must all pass.
                      maxItems: 64
                      type: array
                      items:
                        type: object
                        properties:
                          key:
                            type: string
                            maxLength: 317
                            description: The label.
                          operator:
                            type: string
                            enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                            description: How it is tested.
                          values:
                            description: For In and NotIn.
                            maxItems: 256
                            type: array
                            items:
                              type: string
                              maxLength: 63
                        required:
                          - key
                          - operator
                        x-kubernetes-validations:
                          - rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                            message: In and NotIn need values; Exists and DoesNotExist take none
              required:
                - volumes
              description: Where the locks are kept, and who may take them.
              x-kubernetes-validations:
                - rule: "has(self.driver) ? has(oldSelf.driver) && self.driver == oldSelf.driver : !has(oldSelf.driver)"
                  message: "driver cannot be changed: old and new pods would lock different things. Stop the pods, then delete the Lockspace and create it again"
                - rule: "has(self.volumes) ? has(oldSelf.volumes) && self.volumes == oldSelf.volumes : !has(oldSelf.volumes)"
                  message: "volumes cannot be changed: old and new pods would lock different things. Stop the pods, then delete the Lockspace and create it again"
                - rule: "has(self.name) ? has(oldSelf.name) && self.name == oldSelf.name : !has(oldSelf.name)"
                  message: "name cannot be changed: old and new pods would lock different things. Stop the pods, then delete the Lockspace and create it again"
                - rule: self.driver == 'lease' || size(self.volumes) <= 1
                  message: "several volumes need driver: lease"
                - rule: self.driver == 'lease' || !has(self.hostIds)
                  message: "hostIds needs driver: lease"
            status:
              type: object
              properties:
                nodes:
                  default: []
                  description: At most 128 nodes, those in trouble first.
                  type: array
                  items:
                    type: object
                    properties:
                      node:
                        type: string
                        description: The node's name.
                      state:
                        type: string
                        enum:
                          - Joining
                          - Joined
                          - Leaving
                        description: Only a Joined node grants locks. A Leaving one still has holders.
                      message:
                        description: What it waits for, or which volumes it lacks.
                        type: string
                    required:
                      - node
                      - state
                joined:
                  description: How many of the selected nodes have joined.
                  type: string
                hosts:
                  default: []
                  description: "For lease: at most 128 hosts, as read on the disk."
                  type: array
                  items:
                    type: object
                    properties:
                      id:
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                        description: The host id.
                      name:
                        type: string
                        description: Its name on the disk. Ours end in the node's.
                      program:
                        type: string
                        enum:
                          - disklock
                          - sanlock
                        description: What has joined under this id.
                      state:
                        type: string
                        enum:
                          - Unknown
                          - Free
                          - Live
                          - Fail
                          - Dead
                        description: "Unknown: not yet seen to renew. Free: it left. Fail: late. Dead: silent for timeout."
                      generation:
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                        description: How often this id was joined.
                      timeout:
                        type: string
                        description: After this much silence its leases may be taken.
                    required:
                      - id
                      - name
                      - program
                      - state
                      - generation
                      - timeout
                caretaker:
                  description: The node that reads the hosts and cleans up.
                  type: string
                volumeIds:
                  default: []
                  description: The id that a node must find on each volume; empty until one has seen it.
                  type: array
                  items:
                    type: string
                observedGeneration:
                  description: The generation that this status describes.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                conditions:
                  default: []
                  description: Ready and Degraded.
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
              description: What the nodes report.
          required:
            - spec
          description: Storage that keeps locks apart from what they guard. A DiskLock can name it.

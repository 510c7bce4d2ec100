# Two pods that take turns at a job that has no volume. Its lock is kept in the Lockspace.
#
#   kubectl apply -f examples/lockspace/
#   kubectl get lockspaces,disklocks,pods
apiVersion: disklock.io/v1alpha1
kind: DiskLock
metadata:
  name: reports
spec:
  lockspace: main
  key: nightly reports
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: reporter
spec:
  replicas: 2
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app: reporter
  template:
    metadata:
      labels:
        app: reporter
      annotations:
        disklock.io/locks: reports
    spec:
      containers:
        - name: reporter
          image: busybox:stable
          command: [sh, -c, "trap exit TERM; cat /run/disklock/reports/token; sleep 86400 & wait"]

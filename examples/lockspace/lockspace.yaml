apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: locks
  namespace: disklock-system
spec:
  # Name a class of yours that several nodes can mount. `npm run cluster -- up` provides this one.
  storageClassName: shared
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: disklock.io/v1alpha1
kind: Lockspace
metadata:
  name: main
spec:
  driver: lease
  volumes:
    - claimName: locks

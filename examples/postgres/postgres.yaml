# PostgreSQL that never runs twice on one volume, even after a force delete or a partition.
#
#   kubectl apply -f examples/postgres/
#   kubectl get disklocks,pods
#   kubectl delete pod postgres-0 --force
#
# The lock is the file .disklock at the volume's root. initdb wants an empty folder, so PGDATA is a
# folder beside that file:
#
#   /var/lib/postgresql/data/.disklock
#   /var/lib/postgresql/data/pgdata/
apiVersion: v1
kind: Secret
metadata:
  name: postgres
stringData:
  password: change-me
---
apiVersion: v1
kind: Service
metadata:
  name: postgres
spec:
  clusterIP: None
  selector:
    app: postgres
  ports:
    - port: 5432
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postgres
spec:
  serviceName: postgres
  selector:
    matchLabels:
      app: postgres
  template:
    metadata:
      labels:
        app: postgres
      annotations:
        disklock.io/volumes: data # creates the DiskLock data-postgres-0, and takes it
    spec:
      securityContext:
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        # Otherwise a waiting pod's kubelet changes the modes of the running server's files.
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: postgres
          image: postgres:15
          env:
            - name: PGDATA
              value: /var/lib/postgresql/data/pgdata
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: { name: postgres, key: password }
          ports:
            - containerPort: 5432
          readinessProbe:
            exec:
              command: [pg_isready, --host=127.0.0.1]
            periodSeconds: 5
            timeoutSeconds: 5
          volumeMounts:
            - name: data
              mountPath: /var/lib/postgresql/data
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        # Name a class of yours that several nodes can mount. `npm run cluster -- up` provides this one.
        storageClassName: shared
        accessModes: [ReadWriteMany]
        resources:
          requests:
            storage: 1Gi

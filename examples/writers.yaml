# Two pods that append to one file. One runs; the other waits, ready to take over.
#
#   kubectl apply -f examples/
#   kubectl get disklocks,pods
#   kubectl delete pod THE_HOLDER
apiVersion: apps/v1
kind: Deployment
metadata:
  name: writer
spec:
  replicas: 2
  # A waiting pod is not Ready, so a rolling update would wait for it for ever.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app: writer
  template:
    metadata:
      labels:
        app: writer
      annotations:
        disklock.io/locks: data # the only line that disklock needs
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app: writer
      containers:
        - name: writer
          image: busybox:stable
          command:
            - sh
            - -c
            - |
              trap exit TERM
              token=$(cat /run/disklock/data/token) line=0
              while true; do
                line=$((line + 1))
                echo "$HOSTNAME $line token=$token" >>/data/log
                sleep 0.2
              done
          volumeMounts:
            - name: data
              mountPath: /data
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: data

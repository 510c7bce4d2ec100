# A SQLite service in a plain Deployment. Each rollout is a cold handover, which the service need
# know nothing of.
#
#   kubectl apply -f examples/sqlite/
#   kubectl rollout restart deployment/notes
#   kubectl get lockhandovers
#
# To move it to another node, cordon its own and restart it in the same way.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: notes
spec:
  # Name a class of yours that several nodes can mount. `npm run cluster -- up` provides this one.
  storageClassName: shared
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: disklock.io/v1alpha1
kind: DiskLock
metadata:
  name: notes
spec:
  claimName: notes
---
apiVersion: v1
kind: Service
metadata:
  name: notes
spec:
  selector:
    app: notes
  ports:
    - port: 8080
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: notes
spec:
  selector:
    matchLabels:
      app: notes
  template:
    metadata:
      labels:
        app: notes
      annotations:
        disklock.io/locks: notes
    spec:
      containers:
        - name: notes
          image: node:24-bookworm-slim
          command:
            - node
            - --eval
            - |
              // POST stores its body and answers with the id. GET answers with the count.
              const { DatabaseSync } = require('node:sqlite');
              const { text } = require('node:stream/consumers');
              const db = new DatabaseSync('/data/notes.db');
              // WAL needs all its users on one machine, which the lock makes true at every moment.
              db.exec(`PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
                CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, body TEXT)`);
              const insert = db.prepare('INSERT INTO notes (body) VALUES (?) RETURNING id AS n');
              const count = db.prepare('SELECT count(*) AS n FROM notes');
              require('node:http').createServer((request, response) => {
                text(request).then((body) => {
                  const [{ n }] = request.method === 'POST' ? insert.all(body) : count.all();
                  response.end(`${n}\n`);
                }, () => response.destroy());
              }).listen(8080);
              process.on('SIGTERM', () => {
                db.close();
                process.exit();
              });
          readinessProbe:
            httpGet:
              port: 8080
            periodSeconds: 1
          volumeMounts:
            - name: data
              mountPath: /data
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: notes

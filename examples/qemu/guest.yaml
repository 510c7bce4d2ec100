# A QEMU guest that moves between two pods while it runs. It needs no KVM and no privilege.
# Build the Dockerfile beside this file, give the nodes that image, and name it below.
#
#   kubectl apply -f examples/qemu/
#   kubectl get disklock guest                           # which pod holds it?
#   kubectl disklock handover guest-0 guest-1 --live     # from that one to the other
#
# The source then exits, and the StatefulSet makes it anew, waiting for the next move.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: guest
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
  name: guest
spec:
  claimName: guest
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: guest
spec:
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app: guest
  template:
    metadata:
      labels:
        app: guest
      annotations:
        disklock.io/locks: guest
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app: guest
      containers:
        - name: qemu
          image: localhost/disklock-qemu:example
          command: [node, /program/guest.mjs]
          volumeMounts:
            - name: data
              mountPath: /data
            - name: program
              mountPath: /program
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: guest
        - name: program
          configMap:
            name: guest
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: guest
data:
  guest.mjs: |
    // Runs QEMU, and moves it when disklock asks. The rule: the guest runs only while the lock is held.
    import { spawn } from 'node:child_process';
    import { once } from 'node:events';
    import { existsSync, truncateSync, writeFileSync } from 'node:fs';
    import { request } from 'node:http';
    import { createInterface } from 'node:readline';
    import { json } from 'node:stream/consumers';
    import { setTimeout as sleep } from 'node:timers/promises';

    const DISK = '/data/disk.raw';
    const PORT = 4444;

    // The guest. At each timer tick it writes the next sector: its number, and a stamp of this boot.
    const BOOT_CODE = [
      '31c0 8ed8', //       xor ax, ax; mov ds, ax
      '0f31 66a30480', //   rdtsc; mov [0x8004], eax
      'fb f4', //           again: sti; hlt
      'ff06307c 74fa', //   next: inc word [sector]; jz next
      'a1307c a30080', //   mov ax, [sector]; mov [0x8000], ax
      'be287c b80043', //   mov si, packet; mov ax, 0x4300
      'b280 cd13', //       mov dl, 0x80; int 0x13
      'ebe6 00000000', //   jmp again
      '1000 0100 00800000', // packet: one sector, from 0x8000. Its number follows
    ];

    function makeDisk() {
      const sector = Buffer.alloc(512);
      sector.write(BOOT_CODE.join('').replaceAll(' ', ''), 'hex');
      sector.writeUInt16LE(0xaa55, 510);
      writeFileSync(DISK, sector);
      truncateSync(DISK, 65536 * 512);
    }

    /** The socket is away while the node's sidecar restarts, so this asks until it has an answer. */
    async function disklock(path, body) {
      for (; ; await sleep(200)) {
        const method = body ? 'POST' : 'GET';
        const sent = request({ socketPath: '/run/disklock/sock', path, method });
        try {
          const [response] = await once(sent.end(body && JSON.stringify(body)), 'response');
          const answer = await json(response);
          if (response.statusCode !== 503) return { ok: response.statusCode === 200, ...answer };
        } catch {}
      }
    }

    async function* events() {
      for (; ; await sleep(200)) {
        const sent = request({ socketPath: '/run/disklock/sock', path: '/v1/events' });
        try {
          const [response] = await once(sent.end(), 'response');
          for await (const line of createInterface({ input: response })) yield JSON.parse(line);
        } catch {}
      }
    }

    const isIncoming = !(await disklock('/v1/locks')).held;
    if (!isIncoming && !existsSync(DISK)) makeDisk();
    const options = `-accel tcg -m 32 -nodefaults -display none -qmp stdio -S
      -drive file=${DISK},format=raw,if=virtio,cache=none ${isIncoming ? '-incoming defer' : ''}`;
    const child = spawn('qemu-system-x86_64', options.trim().split(/\s+/), {
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    child.on('exit', (code) => process.exit(code ?? 1));
    process.on('SIGTERM', () => child.kill());
    const replies = createInterface({ input: child.stdout })[Symbol.asyncIterator]();

    async function qemu(execute, args) {
      child.stdin.write(`${JSON.stringify({ execute, arguments: args })}\n`);
      for (;;) {
        const reply = JSON.parse((await replies.next()).value);
        if (reply.error) throw new Error(reply.error.desc);
        if (reply.return) return reply.return;
      }
    }

    async function hasMigrated() {
      for (; ; await sleep(10)) {
        const { status } = await qemu('query-migrate');
        if (/completed|failed|cancelled/.test(status)) return status === 'completed';
      }
    }

    async function arrive() {
      // Without this, QEMU would take the disk as soon as it has the memory.
      const capabilities = [{ capability: 'late-block-activate', state: true }];
      await qemu('migrate-set-capabilities', { capabilities });
      await qemu('migrate-incoming', { uri: `tcp:0.0.0.0:${PORT}` });
      const answer = (await hasMigrated()) && (await disklock('/v1/acquire', {}));
      if (!answer.ok) throw new Error(`The guest did not arrive. ${answer.message ?? ''}`);
    }

    /** True if the guest has moved, false if it is still ours. */
    async function leave({ name, peerIP }) {
      // The target may not listen yet.
      for (let tries = 1; ; tries++, await sleep(200)) {
        await qemu('migrate', { uri: `tcp:${peerIP}:${PORT}` });
        if (await hasMigrated()) break;
        if (tries === 100) return false;
      }
      // QEMU has stopped the guest and flushed its disk.
      await disklock('/v1/release', { handover: name });
      for await (const { event, held, reason } of events()) {
        if (event === 'status' && (held || reason === 'HandedOver')) return !held;
      }
    }

    await qemu('qmp_capabilities');
    if (isIncoming) await arrive();
    await qemu('cont');
    console.log(isIncoming ? 'The guest has arrived.' : 'The guest has started.');

    let tried;
    for await (const it of events()) {
      const isDue = it.role === 'source' && it.mode === 'Live' && it.phase === 'Prepared';
      if (!isDue || !it.peerIP || it.name === tried) continue;
      tried = it.name;
      if (await leave(it)) break;
      await qemu('cont');
      console.log('The guest stays.');
    }
    console.log('The guest has left.');
    child.kill();

import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { NodeCgroups } from './cgroups.ts';
import { nameContainer } from './containers.ts';

const OURS = '11111111-2222-3333-4444-555555555555';
const UID = 'aaaaaaaa-bbbb-cccc-dddd-eeeeeeeeeeee';
const slice = (prefix, uid) => `${prefix}-pod${uid.replaceAll('-', '_')}.slice`;
const KIND = '/kubelet.slice/kubelet-kubepods.slice';

test.each([
  ['cgroupfs', `/kubepods/burstable/pod${OURS}/c`, `/kubepods/besteffort/pod${UID}`],
  ['cgroupfs, Guaranteed', `/kubepods/pod${OURS}/c`, `/kubepods/pod${UID}`],
  [
    'systemd',
    `/kubepods.slice/${slice('kubepods', OURS)}/crio-c.scope/container`,
    `/kubepods.slice/kubepods-burstable.slice/${slice('kubepods-burstable', UID)}`,
  ],
  [
    'kind',
    `${KIND}/kubelet-kubepods-burstable.slice/${slice('kubelet-kubepods-burstable', OURS)}/c.scope`,
    `${KIND}/${slice('kubelet-kubepods', UID)}`,
  ],
  [
    'a node that is a pod',
    `/kubepods/pod${'9'.repeat(32)}/c/kubepods/pod${OURS}/c`,
    `/kubepods/pod${'9'.repeat(32)}/c/kubepods/burstable/pod${UID}`,
  ],
])("a pod's cgroup is found under %s, and never inside another pod's", (_layout, own, pod) => {
  const nodeRoot = mkdtempSync(join(tmpdir(), 'cgroups-'));
  onTestFinished(() => rmSync(nodeRoot, { recursive: true }));
  const cgroups = new NodeCgroups({
    nodeRoot,
    mountTable: '30 20 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw',
    ownCgroups: `0::${own}\n`,
  });
  mkdirSync(`${nodeRoot}/sys/fs/cgroup${own}/pod${UID}`, { recursive: true });
  expect(cgroups.ownPodUid).toBe(OURS);
  expect(cgroups.enclosureOf(UID)).toBeUndefined();
  const unified = `${nodeRoot}/sys/fs/cgroup${pod}`;
  mkdirSync(unified, { recursive: true });
  expect(cgroups.enclosureOf(UID)).toEqual({ kind: 'cgroup', unified });
});

const log = (uid, name, prefix = '/var/lib/kubelet/pods') =>
  `9 8 8:1 ${prefix}/${uid}/containers/${name}/1f /dev/termination-log rw - ext4 /dev/sda1 rw\n`;

test.each([
  ['its termination log', 'new', log(UID, 'app'), 'app'],
  ['the same, with the pods on a disk of their own', 'new', log(UID, 'app', ''), 'app'],
  ["its id, once it is in the Pod's status", 'crio-abc123.scope', '', 'db'],
  ['its id, whatever it has mounted', 'abc123', log(UID, 'disklock-gate'), 'db'],
  ['nothing, for the sandbox', 'new', '1 0 0:1 / / rw - overlay overlay rw', undefined],
  ["nothing, for CRI-O's monitor", 'crio-conmon-abc123.scope', '', undefined],
  ["nothing, for another pod's log", 'new', log(OURS, 'app'), undefined],
  ['nothing, if it has two names', 'new', log(UID, 'app') + log(UID, 'disklock-gate'), undefined],
])('a container is named by %s', (_evidence, cgroup, mountTable, name) => {
  const pod = { uid: UID, namesById: new Map([['abc123', 'db']]) };
  expect(nameContainer(pod, { cgroup: `/pod/${cgroup}`, mountTable })).toBe(name);
});

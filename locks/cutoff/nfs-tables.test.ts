import { expect, test } from 'vitest';
import { serverOf, statisticsOf } from './nfs-tables.ts';

const VOLUMES = `NV SERVER   PORT DEV          FSID                              FSC
v3 0a4d0001  801 0:22         0:0                               no 
v4 c0a80102 4e51 0:220        1a:2b                             no 
v4 fd000000000000000000000000000001  801 0:23         0:0       no 
`;

test.each([
  { device: '0:22', want: { address: '10.77.0.1', port: 2049 } },
  { device: '0:220', want: { address: '192.168.1.2', port: 20049 } },
  { device: '0:23', want: 'not-ipv4' },
  { device: '0:2', want: 'not-listed' },
])('the server of device $device', ({ device, want }) => {
  expect(serverOf(VOLUMES, device)).toEqual(want);
});

const section = (mountPoint, { pnfs = 'not configured', write = 0, getattr = 0 } = {}) =>
  `device 10.77.0.1:/ mounted on ${mountPoint} with fstype nfs4 statvers=1.1
\tnfsv4:\tbm0=0xfdffbfff,acl=0x3,sessions,pnfs=${pnfs},lease_time=10,lease_expired=0
\txprt:\ttcp 827 1 2 0 0 15 15 0 15 0 2 0 0
\txprt:\ttcp 901 1 2 0 0 15 15 0 15 0 2 0 0
\tper-op statistics
\t       WRITE: ${write} 9 0 160 224 0 1 1 0
\t      REMOVE: 1 1 0 160 224 0 1 1 0
\t     GETATTR: ${getattr} 9 0 160 224 0 1 1 0

`;

test('counts the calls that change data, and no others', () => {
  expect(statisticsOf(section('/v', { write: 5, getattr: 70 }), '/v')).toEqual({
    usesPnfs: false,
    localPorts: [827, 901],
    finishedChanges: 6,
  });
});

test('reads the topmost mount at exactly that path', () => {
  const text = [
    'device sysfs mounted on /my\\040v with fstype sysfs\n',
    section('/my\\040v', { write: 1 }),
    section('/my\\040v', { write: 2, pnfs: 'LAYOUT_FLEX_FILES' }),
    section('/my\\040v2', { write: 3 }),
  ].join('');
  expect(statisticsOf(text, '/my v')).toMatchObject({ usesPnfs: true, finishedChanges: 3 });
  expect(statisticsOf(text, '/my')).toBeUndefined();
});

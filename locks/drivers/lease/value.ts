import { LockError } from '../../lock-error.ts';
import { describeGeometry, VALUE_SECTOR } from './format/geometry.ts';
import type { Site } from './layout.ts';
import type { Quorum } from './quorum.ts';

function refusal(problem: string): LockError {
  const remedy = 'A value needs a lockspace of one volume and 2000 hosts, and fits in one sector.';
  return new LockError('LockspaceUnusable', { problem, remedy });
}

/** The block has no version, so among several copies none could be told to be the latest. */
async function atValue<T>(disks: Quorum, call: (site: Site) => Promise<T>): Promise<T> {
  const [only, another] = disks.replicas;
  if (!only || another) throw refusal('A lease over several volumes has no value block.');
  return only.use((site) => {
    const { geometry } = site.format;
    if (VALUE_SECTOR * geometry.sectorBytes < geometry.areaBytes) return call(site);
    throw refusal(`A lease of ${describeGeometry(geometry)} has no room for a value block.`);
  });
}

export function readValue(disks: Quorum): Promise<Uint8Array> {
  return atValue(disks, ({ resource }) => resource.read(VALUE_SECTOR, (it) => Buffer.from(it)));
}

export function writeValue(disks: Quorum, value: Uint8Array): Promise<void> {
  return atValue(disks, ({ resource, format }) => {
    if (value.length <= format.geometry.sectorBytes) return resource.write(VALUE_SECTOR, value);
    throw refusal(`The value has ${value.length} bytes, a sector ${format.geometry.sectorBytes}.`);
  });
}

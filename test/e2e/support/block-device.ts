import { closeSync, openSync, readSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { V1Container } from '@kubernetes/client-node';
import { exec, until } from '../../cluster/exec.ts';
import { checkLog, findProblems } from '../../support/overlap.ts';
import { boundClaim } from './manifests.ts';
import type { Space } from './space.ts';

const BYTES = 1024 * 1024;
const SLOT_BYTES = 64;

/** A device cannot be appended to, so its first slot says which slot was written last. */
const WRITER = `put() { echo "$2" | dd of=/dev/data bs=${SLOT_BYTES} seek=$1 conv=notrunc,sync 2>/dev/null; }
  trap 'stop=1' TERM
  n=0
  while [ -z "$stop" ]; do
    n=$((n + 1))
    last=$(dd if=/dev/data bs=${SLOT_BYTES} count=1 2>/dev/null | tr -d '\\0')
    put $((last + 1)) "$POD $n" && put 0 $((last + 1)) || exit 1
    sleep 0.2
  done`;

/** For a writer pod whose claim is a BlockDevice. */
export const DEVICE_WRITER: Partial<V1Container> = {
  command: ['sh', '-c', WRITER],
  volumeMounts: [],
  volumeDevices: [{ name: 'data', devicePath: '/dev/data' }],
};

/** A loop device, which both nodes have, with a log on it. */
export class BlockDevice implements AsyncDisposable {
  readonly path: string;
  readonly #spaces: Space[] = [];

  private constructor(path: string) {
    this.path = path;
  }

  static async attach(space: Space): Promise<BlockDevice> {
    const file = join(space.folder, 'device.img');
    await writeFile(file, Buffer.alloc(BYTES));
    return new BlockDevice((await exec(['losetup', '--find', '--show', file])).trim());
  }

  /** A PersistentVolume of its own, and the claim `data`. */
  async offerTo(space: Space): Promise<void> {
    this.#spaces.push(space);
    const objects = boundClaim(space.namespace, 'data', this.path, 'ReadWriteMany') as {
      spec: object;
    }[];
    await space.apply(
      ...objects.map((it) => ({ ...it, spec: { ...it.spec, volumeMode: 'Block' } })),
    );
  }

  problems(): string[] {
    return findProblems(this.#log());
  }

  writers(): string[] {
    return checkLog(this.#log()).turns.map(({ writer }) => writer);
  }

  async writes(writer: string, lines = 3): Promise<void> {
    const count = (): number =>
      checkLog(this.#log()).turns.find((it) => it.writer === writer)?.lineCount ?? 0;
    const goal = count() + lines;
    await until(`${writer} to write ${lines} lines`, () => count() >= goal);
  }

  /** The kubelet holds a device through a loop device of its own, which must not be left behind. */
  async [Symbol.asyncDispose](): Promise<void> {
    const kubelets = async (): Promise<string[]> => {
      const lines = (await exec(['losetup', '--list', '--output=NAME,BACK-FILE'])).split('\n');
      const ours = lines.filter((it) =>
        this.#spaces.some(({ namespace }) => it.includes(`/${namespace}-data/`)),
      );
      return ours.map((it) => it.split(' ')[0] ?? '');
    };
    try {
      for (const space of this.#spaces)
        await space.kubectl(['delete', 'pods', '--all', '--wait=false']);
      await until('the kubelets to let go', async () => (await kubelets()).length === 0, 40_000);
    } finally {
      await exec(['losetup', '--detach', ...(await kubelets()), this.path]);
    }
  }

  #log(): string {
    const content = Buffer.alloc(BYTES - SLOT_BYTES);
    const fd = openSync(this.path, 'r');
    try {
      readSync(fd, content, 0, content.length, SLOT_BYTES);
    } finally {
      closeSync(fd);
    }
    return content.toString('latin1', 0, content.lastIndexOf('\n') + 1).replaceAll('\0', '');
  }
}

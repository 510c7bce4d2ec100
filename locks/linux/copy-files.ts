import type { Label } from '../disk.ts';
import type { Storage } from '../storage/classify.ts';
import type { Descriptors } from '../watchdog/protocol.ts';
import { LinuxFile } from './file.ts';
import { closeQuietly } from './file-calls.ts';
import { copyDescriptor } from './processes.ts';
import { LinuxVolume } from './volume.ts';

type Known = Readonly<{
  storage: Storage;
  label: Label;
  fileIds: readonly string[];
  lockspaceLabels?: readonly Label[] | undefined;
}>;

/** Copies another process's open volume and files, all or none, without touching the storage. */
export function copyFiles(
  pid: number,
  descriptors: Descriptors,
  { storage, label, fileIds, lockspaceLabels = [] }: Known,
): { volume: LinuxVolume; files: LinuxFile[]; volumes: (LinuxVolume | undefined)[] } {
  const copies: number[] = [];
  const copy = (fd: number): number => {
    const own = copyDescriptor(pid, fd);
    copies.push(own);
    return own;
  };
  try {
    const volume = new LinuxVolume(copy(descriptors.volume), storage, label);
    const volumes = (descriptors.lockspace ?? []).map((it, index) =>
      it
        ? new LinuxVolume(copy(it.descriptor), it.storage, lockspaceLabels[index] ?? label)
        : undefined,
    );
    const { device } = (volumes[0] ?? volume).storage;
    const files = descriptors.files.map(
      (fd, index) => new LinuxFile(copy(fd), device, fileIds[index] ?? ''),
    );
    return { volume, files, volumes };
  } catch (error) {
    for (const fd of copies) void closeQuietly(fd);
    throw error;
  }
}

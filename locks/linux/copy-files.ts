import type { Label } from '../disk.ts';
import type { Storage } from '../storage/classify.ts';
import type { Descriptors } from '../watchdog/protocol.ts';
import { LinuxFile } from './file.ts';
import { closeQuietly } from './file-calls.ts';
import { copyDescriptor } from './processes.ts';
import { LinuxVolume } from './volume.ts';

type Known = Readonly<{ storage: Storage; label: Label; fileIds: readonly string[] }>;

/** Copies another process's open volume and files, all or none, without touching the storage. */
export function copyFiles(
  pid: number,
  descriptors: Descriptors,
  { storage, label, fileIds }: Known,
): { volume: LinuxVolume; files: LinuxFile[] } {
  const copies: number[] = [];
  const copy = (fd: number): number => {
    const own = copyDescriptor(pid, fd);
    copies.push(own);
    return own;
  };
  try {
    const volume = new LinuxVolume(copy(descriptors.volume), storage, label);
    const files = descriptors.files.map(
      (fd, index) => new LinuxFile(copy(fd), storage.device, fileIds[index] ?? ''),
    );
    return { volume, files };
  } catch (error) {
    for (const fd of copies) void closeQuietly(fd);
    throw error;
  }
}

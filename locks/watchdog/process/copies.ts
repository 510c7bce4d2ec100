import { LOCK_BYTE } from '../../drivers/fcntl/record.ts';
import { copyFiles } from '../../linux/copy-files.ts';
import type { Log } from '../../runtime.ts';
import { messageOf } from '../../system-error.ts';
import type { WatchdogPorts } from '../ports.ts';
import { describeVolumes } from '../protocol.ts';

export function descriptorCopier(log: Log): WatchdogPorts['copy'] {
  return (pid, descriptors, storage) => {
    try {
      const label = { root: '', within: '' };
      const { volume, files, volumes } = copyFiles(pid, descriptors, {
        storage,
        label,
        fileIds: [],
      });
      return {
        descriptors: {
          volume: volume.descriptor,
          files: files.map((it) => it.descriptor),
          lockspace: describeVolumes(volumes),
        },
        flush: () => volume.flush(),
        unlock: async () => {
          await Promise.all(files.map((it) => it.unlock(LOCK_BYTE)));
        },
        close: () => [volume, ...files, ...volumes].forEach((it) => void it?.close()),
      };
    } catch (error) {
      log('cannot copy descriptors, so a keeper crash will fence', { error: messageOf(error) });
      return undefined;
    }
  };
}

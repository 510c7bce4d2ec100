import { REVOKE_ANNOTATION } from '../../crds/names.ts';
import { diskLocks, keyOf } from '../../kube/resources.ts';
import { EXIT } from '../exit.ts';
import { say } from '../print.ts';
import { revokeWarning } from '../revoke-wording.ts';
import type { Session } from './session.ts';

export async function revokeInCluster(
  session: Session,
  typed: string,
  force: boolean,
): Promise<number> {
  const { metadata, status } = await session.find(diskLocks, typed);
  const ref = { namespace: metadata.namespace, name: metadata.name };
  const holders = status?.holders ?? [];
  const tokens = holders.flatMap(({ token }) => token ?? []);
  if (tokens.length === 0) {
    const line = `${keyOf(ref)} has no known holder. One outside the cluster shows once a pod waits for it.`;
    session.show({ ...ref, requested: false, holders }, [line]);
    return EXIT.ok;
  }
  const names = holders.map(({ pod, node }) => `${pod} on ${node}`).join(', ');
  if (
    !(await session.confirm(
      `${keyOf(ref)} is held by ${names}. ${revokeWarning(force)} Revoke the lock?`,
    ))
  ) {
    say('Nothing was changed.');
    return EXIT.declined;
  }
  // The token pins the request to the holders that were shown, however long the answer took.
  const token = Math.max(...tokens);
  const annotations = { [REVOKE_ANNOTATION]: force ? `${token} force` : String(token) };
  await session.client.patch(diskLocks, ref, {
    type: 'merge',
    body: { metadata: { uid: metadata.uid, annotations } },
  });
  session.show({ ...ref, requested: true, force, token, holders }, [
    `Asked to revoke ${keyOf(ref)} from ${names}.`,
  ]);
  return EXIT.ok;
}

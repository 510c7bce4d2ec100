import * as z from 'zod';
import { Condition } from '../../crds/meta.ts';
import { HELD_CONDITION } from '../../crds/names.ts';
import { podsAs } from '../../kube/resources.ts';
import { EXIT } from '../exit.ts';
import type { Session } from './session.ts';

const pods = podsAs(
  z.object({ status: z.object({ conditions: z.array(Condition.partial()).default([]) }) }),
);

export async function why(session: Session, name: string): Promise<number> {
  const pod = await session.find(pods, name);
  const held = pod.status.conditions.find((it) => it.type === HELD_CONDITION);
  session.show(held ?? {}, [held ? `${held.reason}: ${held.message}` : 'Nothing is reported.']);
  return EXIT.ok;
}

import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import type { ResourceSpec } from '../../../locks/keeper/protocol.ts';
import {
  LOCKSPACE_NAME_DEFAULT,
  WATCHDOG_FIRE_DEFAULT_MS,
} from '../../../locks/drivers/lockspace.ts';
import { until } from '../../cluster/exec.ts';
import { PeerHost } from '../../peers/support/peer-host.ts';
import { SANLOCK, startSanlock } from '../../peers/support/sanlock.ts';
import type { Bench } from '../bench.ts';
import { lockOn } from '../keeper-host.ts';
import { cpuMsIn } from '../usage.ts';
import { type Ask, dialogue } from './dialogue.ts';

const MIB = 2 ** 20;
const PYTHON = '/usr/bin/python3';

/** A file that sanlock formats: 512-byte sectors, the lockspace LS, and the leases R1 and R2. */
export class LeaseFile {
  readonly path: string;
  /** R1, for sanlock's hosts. */
  readonly theirs: string;
  /** R2, for ours. As in sanlock, it guards no volume, so a release has nothing to flush. */
  readonly ours: ResourceSpec;

  constructor(bench: Bench) {
    const directory = bench.directory();
    this.path = join(directory, 'leases');
    writeFileSync(this.path, Buffer.alloc(3 * MIB), { flush: true });
    this.theirs = `LS:R1:${this.path}:${MIB}`;
    const lockspace = {
      volumes: [{ ...lockOn(directory).location, path: 'leases' }],
      name: LOCKSPACE_NAME_DEFAULT,
      key: 'R2',
      resource: { offset: 2 * MIB },
      watchdogFireMs: WATCHDOG_FIRE_DEFAULT_MS,
    };
    this.ours = lockOn(bench.memoryDirectory(), { driver: 'lease', guards: 'nothing', lockspace });
  }
}

export type Span = Readonly<{ beganAtMs: number; endedAtMs: number }>;

/** A real sanlock daemon with one client. */
export class SanlockPeer {
  readonly host: PeerHost;
  readonly #ask: Ask;
  readonly #resource: string;

  /** Formats the file, and joins `count` hosts to it. That takes twice the I/O timeout. */
  static async start(
    bench: Bench,
    file: LeaseFile,
    { count, ioTimeoutSeconds }: Readonly<{ count: number; ioTimeoutSeconds: number }>,
  ): Promise<SanlockPeer[]> {
    const hosts: PeerHost[] = [];
    while (hosts.length < count) hosts.push(await PeerHost.start(bench.context, [SANLOCK, PYTHON]));
    const hasModule = await hosts[0]?.attempt(`${PYTHON} -c "import sanlock"`);
    bench.context.skip(hasModule?.code !== 0, 'it needs python3-sanlock');
    const format = `sanlock direct init -s "LS:0:$1:0" -o "$2"
      for area in 1 2; do sanlock direct init -r "LS:R$area:$1:$((area * ${MIB}))"; done`;
    await hosts[0]?.run(format, file.path, `${ioTimeoutSeconds}`);
    const enter = async (host: PeerHost, index: number): Promise<SanlockPeer> => {
      await startSanlock(host, `peer-${index + 1}`);
      const lockspace = `LS:${index + 1}:${file.path}:0`;
      await host.run(
        'sanlock client add_lockspace -s "$1" -o "$2"',
        lockspace,
        `${ioTimeoutSeconds}`,
      );
      return new SanlockPeer(host, await startClient(bench, host), file.theirs);
    };
    return Promise.all(hosts.map(enter));
  }

  private constructor(host: PeerHost, ask: Ask, resource: string) {
    this.host = host;
    this.#ask = ask;
    this.#resource = resource;
  }

  async call(verb: 'acquire' | 'wait' | 'release'): Promise<Span> {
    const [beganAtMs = NaN, endedAtMs = NaN] = await this.#ask(`${verb} ${this.#resource}`);
    return { beganAtMs, endedAtMs };
  }

  async cpuMs(): Promise<number> {
    return cpuMsIn(await this.host.run('cat "/proc/$(cat /run/sanlock/sanlock.pid)/stat"'));
  }
}

async function startClient(bench: Bench, host: PeerHost): Promise<Ask> {
  const path = join(bench.memoryDirectory(), 'client');
  const program = join(import.meta.dirname, 'sanlock-client.py');
  await host.run(`setsid -f ${PYTHON} "$@" >/run/client.log 2>&1`, program, path);
  const socket = await until("sanlock's client", async () => {
    const attempt = connect(path);
    await once(attempt, 'connect');
    return attempt;
  });
  bench.defer(() => void socket.destroy());
  return dialogue('sanlock', socket, socket);
}

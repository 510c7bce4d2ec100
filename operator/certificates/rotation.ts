import type { Logger } from 'pino';
import * as z from 'zod';
import { ObjectMeta } from '../../crds/meta.ts';
import type { Client } from '../../kube/client.ts';
import { Informer } from '../../kube/informer.ts';
import type { Ref, Resource } from '../../kube/resources.ts';
import { pause } from '../../kube/waiting.ts';
import { WorkQueue } from '../../kube/work-queue.ts';
import { isGood, issue, type KeyPair, nextBundle } from './certificate.ts';

const Decoded = z
  .string()
  .default('')
  .transform((base64) => Buffer.from(base64, 'base64').toString());
const encode = (text: string): string => Buffer.from(text).toString('base64');

const Secret = z.object({
  metadata: ObjectMeta,
  data: z.object({ 'tls.crt': Decoded, 'tls.key': Decoded }).prefault({}),
});
const secrets: Resource<z.infer<typeof Secret>> = {
  apiVersion: 'v1',
  kind: 'Secret',
  plural: 'secrets',
  schema: Secret,
};

const Registration = z.object({
  metadata: ObjectMeta,
  webhooks: z
    .array(z.object({ name: z.string(), clientConfig: z.object({ caBundle: Decoded }) }))
    .default([]),
});
type Registration = z.infer<typeof Registration>;
const registrations: Resource<Registration> = {
  apiVersion: 'admissionregistration.k8s.io/v1',
  kind: 'MutatingWebhookConfiguration',
  plural: 'mutatingwebhookconfigurations',
  schema: Registration,
};

const RECHECK_MS = 300_000;
/** Time for every API server to load a new bundle before we depend on it. */
const SETTLE_MS = 3000;

export type RotationOptions = Readonly<{
  client: Client;
  log: Logger;
  secret: Ref;
  registration: Ref;
  dnsName: string;
  serve: (pair: KeyPair) => void;
}>;

/**
 * Keeps the webhook's certificate valid, shared by the replicas, and trusted by the API server.
 * Every replica does this, so that none waits for a leader; resource versions settle their races.
 * Invariant: a certificate is served only after it is trusted.
 */
export class Rotation {
  readonly #options: RotationOptions;
  #served: KeyPair | undefined;

  constructor(options: RotationOptions) {
    this.#options = options;
  }

  async run(signal: AbortSignal): Promise<void> {
    const { client, log, secret, registration } = this.#options;
    const queue = new WorkQueue(() => this.#reconcile(signal), log, {
      backoff: { firstMs: 100, maxMs: 5000 },
    });
    const only = ({ namespace, name }: Ref): { namespace?: string; fieldSelector: string } => ({
      namespace,
      fieldSelector: `metadata.name=${name}`,
    });
    const informers = [
      new Informer(client, secrets, log, only(secret)),
      new Informer(client, registrations, log, only(registration)),
    ];
    const check = (): void => queue.add('certificate');
    for (const informer of informers) informer.subscribe(check);
    const timer = setInterval(check, RECHECK_MS);
    check();
    await Promise.all([queue.run(signal), ...informers.map((informer) => informer.run(signal))]);
    clearInterval(timer);
  }

  async #reconcile(signal: AbortSignal): Promise<void> {
    const { client, log, serve } = this.#options;
    // Read before the Secret, and never from a cache: then we cannot trust an outdated
    // certificate over a newer one without a conflict.
    const registration = await client.get(registrations, this.#options.registration, signal);
    if (registration === undefined) {
      log.warn(this.#options.registration, 'waiting for the MutatingWebhookConfiguration');
      return;
    }
    const pair = await this.#ensurePair(registration, signal);
    await this.#ensureTrusted(registration, pair, signal);
    if (pair.cert === this.#served?.cert) return;
    if (this.#served !== undefined) await pause(SETTLE_MS, signal);
    serve(pair);
    this.#served = pair;
    log.info('serving a new certificate');
  }

  async #ensurePair(owner: Registration, signal: AbortSignal): Promise<KeyPair> {
    const { client, secret: ref, dnsName } = this.#options;
    const secret = await client.get(secrets, ref, signal);
    const stored = { cert: secret?.data['tls.crt'] ?? '', key: secret?.data['tls.key'] ?? '' };
    if (isGood(stored, dnsName, new Date())) return stored;
    const pair = await issue(dnsName, new Date());
    const data = { 'tls.crt': encode(pair.cert), 'tls.key': encode(pair.key) };
    if (secret === undefined) {
      // The chart does not know this Secret, so an owner has to take it away on uninstall.
      const { apiVersion, kind } = registrations;
      const { name, uid } = owner.metadata;
      const metadata = { ...ref, ownerReferences: [{ apiVersion, kind, name, uid }] };
      await client.create(secrets, { metadata, type: 'kubernetes.io/tls', data }, signal);
    } else {
      const body = { metadata: { resourceVersion: secret.metadata.resourceVersion }, data };
      await client.patch(secrets, ref, { type: 'merge', body }, signal);
    }
    return pair;
  }

  async #ensureTrusted(current: Registration, pair: KeyPair, signal: AbortSignal): Promise<void> {
    const webhooks = current.webhooks.flatMap(({ name, clientConfig }) => {
      const bundle = nextBundle(clientConfig.caBundle, pair.cert, new Date());
      if (bundle === clientConfig.caBundle) return [];
      return [{ name, clientConfig: { caBundle: encode(bundle) } }];
    });
    if (webhooks.length === 0) return;
    const body = { metadata: { resourceVersion: current.metadata.resourceVersion }, webhooks };
    const { client, registration } = this.#options;
    await client.patch(registrations, registration, { type: 'strategic', body }, signal);
  }
}

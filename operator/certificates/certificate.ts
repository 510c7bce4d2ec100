// @peculiar/x509 throws on import unless this comes first.
import 'reflect-metadata';
import { createPrivateKey, KeyObject, webcrypto, X509Certificate } from 'node:crypto';
import * as x509 from '@peculiar/x509';

/** PEM. The certificate is self-signed: the API server trusts it directly, so there is no CA key. */
export type KeyPair = Readonly<{ cert: string; key: string }>;

const VALIDITY_MS = 365 * 86_400_000;
/** Lets an API server whose clock is behind ours accept a new certificate. */
const BACKDATE_MS = 3_600_000;
/** How long a replaced certificate stays trusted, for the replicas that still serve it. */
const OVERLAP_MS = 600_000;
const PEM = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

export async function issue(dnsName: string, now: Date): Promise<KeyPair> {
  const algorithm = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
  const keys = await webcrypto.subtle.generateKey(algorithm, true, ['sign', 'verify']);
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    // Unique, so that a verifier never mistakes one of two trusted certificates for the other.
    name: `CN=disklock ${webcrypto.randomUUID()}`,
    notBefore: new Date(now.getTime() - BACKDATE_MS),
    notAfter: new Date(now.getTime() + VALIDITY_MS),
    signingAlgorithm: algorithm,
    keys,
    extensions: [
      new x509.SubjectAlternativeNameExtension([{ type: 'dns', value: dnsName }]),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
    ],
  });
  const key = KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }).toString();
  return { cert: `${certificate.toString('pem')}\n`, key };
}

/** False if the pair is damaged, is for another name, or has used two thirds of its life. */
export function isGood({ cert, key }: KeyPair, dnsName: string, now: Date): boolean {
  try {
    const parsed = new X509Certificate(cert);
    const [fromMs, toMs] = [parsed.validFromDate.getTime(), parsed.validToDate.getTime()];
    return (
      parsed.checkHost(dnsName) !== undefined &&
      parsed.checkPrivateKey(createPrivateKey(key)) &&
      now.getTime() >= fromMs &&
      now.getTime() < fromMs + ((toMs - fromMs) * 2) / 3
    );
  } catch {
    return false;
  }
}

/** What the API server should trust: the current certificate, and briefly the two before it. */
export function nextBundle(bundle: string, cert: string, now: Date): string {
  const ageMs = now.getTime() - new X509Certificate(cert).validFromDate.getTime() - BACKDATE_MS;
  const others = (bundle.match(PEM) ?? [])
    .map((pem) => `${pem}\n`)
    .filter((pem) => !cert.includes(pem));
  return [cert, ...(ageMs < OVERLAP_MS ? others.slice(0, 2) : [])].join('');
}

import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { exec } from '../exec.ts';
import { API_SERVICE_ADDRESS, CONTROL_ADDRESS } from './network.ts';

const NEW_CERTIFICATE =
  'openssl req -x509 -days 365 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256'.split(' ');

/** Fills `folder` with NAME.crt, NAME.key and NAME.conf, a kubeconfig, for each identity. */
export async function makeCertificates(folder: string, nodes: readonly string[]): Promise<void> {
  await mkdir(folder, { mode: 0o700 });
  const issue = (name: string, subject: string, extra: string[]): Promise<string> =>
    exec(
      [
        ...NEW_CERTIFICATE,
        '-subj',
        subject,
        '-keyout',
        `${name}.key`,
        '-out',
        `${name}.crt`,
        ...extra,
      ],
      { cwd: folder },
    );
  await issue('ca', '/CN=disklock-test', []);
  await exec(['openssl', 'genrsa', '-out', 'tokens.key', '2048'], { cwd: folder });

  const signed = ['-CA', 'ca.crt', '-CAkey', 'ca.key', '-addext', 'basicConstraints=CA:FALSE'];
  const addresses = [CONTROL_ADDRESS, API_SERVICE_ADDRESS, '127.0.0.1'].map((it) => `IP:${it}`);
  await issue('api', '/CN=api', [...signed, '-addext', `subjectAltName=${addresses.join(',')}`]);
  for (const name of ['admin', ...nodes]) {
    const subject =
      name === 'admin' ? '/O=system:masters/CN=admin' : `/O=system:nodes/CN=system:node:${name}`;
    await issue(name, subject, signed);
    await writeKubeconfig(join(folder, `${name}.conf`), folder, name, `${CONTROL_ADDRESS}:6443`);
  }
}

export async function writeKubeconfig(
  path: string,
  certificates: string,
  name: string,
  server: string,
): Promise<void> {
  const embed = (file: string): Promise<string> => readFile(join(certificates, file), 'base64');
  const cluster = {
    server: `https://${server}`,
    'certificate-authority-data': await embed('ca.crt'),
  };
  const user = {
    'client-certificate-data': await embed(`${name}.crt`),
    'client-key-data': await embed(`${name}.key`),
  };
  const config = {
    apiVersion: 'v1',
    kind: 'Config',
    'current-context': 'disklock',
    clusters: [{ name: 'disklock', cluster }],
    users: [{ name, user }],
    contexts: [{ name: 'disklock', context: { cluster: 'disklock', user: name } }],
  };
  await writeFile(path, JSON.stringify(config), { mode: 0o600 });
}

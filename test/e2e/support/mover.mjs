// A writer that takes part in live handovers. It runs in a pod, with the test's folder at /data.
// While the file /data/POD.STEP exists, it does not take that step.
import { once } from 'node:events';
import { appendFileSync, existsSync, rmSync } from 'node:fs';
import { request } from 'node:http';
import { connect, createServer } from 'node:net';
import { createInterface } from 'node:readline';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

const { POD, LOCK } = process.env;
const socketPath = '/run/disklock/sock';
/** The newest grant that it knows of, the newest that it has given up, and its lines so far. */
let [token, spent, lines] = [0, 0, 0];
/** The handover and role that it has acted on. */
let answered;

async function mayTake(step) {
  while (existsSync(`/data/${POD}.${step}`)) await sleep(50);
}

async function open(path, body) {
  const sent = request({ socketPath, path, method: body ? 'POST' : 'GET', agent: false });
  const [response] = await once(sent.end(body && JSON.stringify(body)), 'response');
  return response;
}

async function ask(path, body) {
  for (; ; await sleep(100)) {
    const answer = await open(path, body)
      .then(json)
      .catch(() => undefined);
    if (answer && answer.reason !== 'Unknown') return answer;
  }
}

function write() {
  if (token > spent) appendFileSync('/data/log', `${POD}.${token} ${++lines} token=${token}\n`);
}

function learn({ locks = [] }) {
  const lock = locks.find(({ name }) => name === LOCK);
  if (lock?.held && lock.token > token) {
    [token, lines] = [lock.token, 0];
    write();
  } else if (lock && !lock.held && lock.token >= token) spent = token;
}

async function release(body) {
  await mayTake('release');
  const before = spent;
  spent = token;
  const { reason } = await ask('/v1/release', body);
  if (reason !== 'HandoverOver') return;
  const { locks } = await ask('/v1/locks');
  if (locks.some((it) => it.name === LOCK && it.held && it.token === spent)) spent = before;
}

async function acquire() {
  await mayTake('acquire');
  learn(await ask('/v1/acquire', {}));
}

function heed(it) {
  if (it.event === 'status') learn(it);
  const isAsked = it.event === 'release-requested';
  const isInvited = it.role === 'target' && it.mode === 'Live' && it.phase !== 'Failed';
  const name = it.handover ?? it.name ?? `revoked ${token}`;
  if ((!isAsked && !isInvited) || name === answered) return;
  answered = name;
  if (isAsked) void release({ handover: it.handover });
  else if (it.phase !== 'Succeeded') void acquire();
}

appendFileSync(`/data/${POD}.starts`, 'started\n');
// Lets the test call this pod's socket.
rmSync(`/data/${POD}.sock`, { force: true });
createServer((near) => {
  const far = connect(socketPath);
  near
    .on('error', () => far.destroy())
    .pipe(far.on('error', () => near.destroy()))
    .pipe(near);
}).listen(`/data/${POD}.sock`);
process.on('SIGTERM', () => void mayTake('stop').then(() => process.exit()));
setInterval(write, 100);

for (; ; await sleep(100)) {
  try {
    for await (const line of createInterface({ input: await open('/v1/events') })) {
      console.log(line);
      heed(JSON.parse(line));
    }
  } catch (error) {
    console.log(error.message);
  }
}

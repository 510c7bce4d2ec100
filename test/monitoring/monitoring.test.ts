import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import '../../kube/work-queue.ts';
import { RenewalTally } from '../../locks/keeper/vitals.ts';
import { countHandover } from '../../operator/metrics.ts';
import { NodeMetrics } from '../../sidecar/metrics.ts';
import { promtool, sampleOf } from '../support/promtool.ts';
import { scratchDirectory } from '../support/scratch.ts';

const ROOT = join(import.meta.dirname, '../..');
const read = (file) => readFileSync(join(ROOT, file), 'utf8');
const ALERTS = 'charts/disklock/monitoring/alerts.yaml';
const DASHBOARD = 'charts/disklock/monitoring/dashboard.json';
const { rules } = parse(read(ALERTS)).groups[0];

/** In one process, the sidecar's page has the operator's metrics too. */
const allMetrics = () =>
  new NodeMetrics(async () => ({ locks: [], renewals: new RenewalTally().totals })).render(true);

function checkFile(context, command, content) {
  const file = join(scratchDirectory(context), 'file.yaml');
  writeFileSync(file, stringify(content));
  return promtool(context, [...command, file]);
}

const pod = 'namespace="shop",pod="db",lock="data"';
const failover = { [`disklock_failover_after_seconds{${pod}}`]: '30x60' };
const buckets = (upToOneSecond) => ({
  'disklock_renewal_duration_seconds_bucket{node="a",le="1"}': `0+${upToOneSecond}x60`,
  'disklock_renewal_duration_seconds_bucket{node="a",le="2.5"}': '0+100x60',
  'disklock_renewal_duration_seconds_bucket{node="a",le="+Inf"}': '0+100x60',
});
const condition = (type, status, reason) => ({
  [`disklock_lock_condition{lock="data",type="${type}",status="${status}",reason="${reason}"}`]:
    '1x60',
});
const node = (keeperUp) => ({
  'disklock_node_ready{node="a"}': '1x60',
  'disklock_keeper_up{node="a"}': keeperUp,
});
const fences = (values) => ({ 'disklock_fences_total{node="a",reason="LockBroken"}': values });

// An hour of samples, one a minute, at whose end the alert fires; and an hour for which it is quiet.
const CASES: [alert: string, fires: object, isQuiet: object][] = [
  [
    'DiskLockRenewalLate',
    { ...failover, [`disklock_time_to_fence_seconds{${pod}}`]: '13x59 6' },
    { ...failover, [`disklock_time_to_fence_seconds{${pod}}`]: '13x60' },
  ],
  ['DiskLockPodFenced', fences('1x55 2x4'), fences('1x20 2x39')],
  ['DiskLockPodFenced', fences('_x56 1x4'), fences('_x56 0x4')],
  ['DiskLockRenewalsSlow', buckets(90), buckets(100)],
  [
    'DiskLockPodStuck',
    { 'disklock_waiting_seconds{reason="TakeoverUnsafe"}': '0+60x60' },
    { 'disklock_waiting_seconds{reason="HeldElsewhere"}': '0+60x60' },
  ],
  [
    'DiskLockPodStuck',
    { 'disklock_waiting_seconds{reason="StorageStalled"}': '0+60x60' },
    { 'disklock_waiting_seconds{reason="HandingOver"}': '0+60x60' },
  ],
  [
    'DiskLockNotReady',
    condition('Ready', 'Unknown', 'NodeUnreachable'),
    condition('Ready', 'True', 'Held'),
  ],
  [
    'DiskLockFailoverNotReady',
    condition('FailoverReady', 'False', 'MountIsShared'),
    condition('FailoverReady', 'False', 'ManualTakeover'),
  ],
  ['DiskLockNodeNotReady', node('1x50 0x9'), node('1x58 0x1')],
  ['DiskLockNoLeader', { disklock_operator_leader: '0x60' }, { disklock_operator_leader: '1x60' }],
  [
    'DiskLockReconcileErrors',
    { 'disklock_reconciles_total{result="error"}': '0+1x60' },
    { 'disklock_reconciles_total{result="conflict"}': '0+1x60' },
  ],
  [
    'DiskLockHandoverFailed',
    { 'disklock_handovers_total{outcome="Failed"}': '0x55 1x4' },
    { 'disklock_handovers_total{outcome="Succeeded"}': '0x55 1x4' },
  ],
];

test('each alert fires on its trouble, and not on the nearest thing that is none', (context) => {
  expect(new Set(CASES.map(([name]) => name))).toEqual(new Set(rules.map((it) => it.alert)));
  expect(promtool(context, ['check', 'rules', '--lint-fatal', join(ROOT, ALERTS)])).toBe('');
  const tests = CASES.flatMap(([name, ...hours]) =>
    hours.map((samples, index) => ({
      name: `${name} ${index === 0 ? 'fires' : 'is quiet'}`,
      interval: '1m',
      input_series: Object.entries(samples).map(([series, values]) => ({ series, values })),
      promql_expr_test: [
        {
          expr: `count(ALERTS{alertname="${name}",alertstate="firing"})`,
          eval_time: '60m',
          exp_samples: index === 0 ? [{ labels: '{}', value: 1 }] : [],
        },
      ],
    })),
  );
  expect(checkFile(context, ['test', 'rules'], { rule_files: [join(ROOT, ALERTS)], tests })).toBe(
    '',
  );
});

test("the dashboard's queries are PromQL", (context) => {
  const queries = JSON.parse(read(DASHBOARD)).panels.flatMap((it) => it.targets);
  const check = (exprs) =>
    checkFile(context, ['check', 'rules'], {
      groups: [{ name: 'panels', rules: exprs.map((expr, i) => ({ record: `panel:${i}`, expr })) }],
    });
  expect(check(queries.map(({ expr }) => expr.replaceAll('$__rate_interval', '5m')))).toBe('');
  expect(check(['sum(disklock_pods'])).not.toBe('');
});

test('alerts and panels use only metrics that exist, and the manual has each metric and alert', async () => {
  const served = [...(await allMetrics()).matchAll(/^# TYPE (\w+)/gm)].map((it) => it[1]);
  const namesIn = (file) =>
    new Set(
      read(file)
        .match(/\bdisklock_\w+/g)
        .map((it) => it.replace(/_bucket$/, '')),
    );
  expect(served).toEqual(expect.arrayContaining([...namesIn(ALERTS), ...namesIn(DASHBOARD)]));
  expect(namesIn('docs/monitoring.md')).toEqual(new Set(served));
  for (const { alert } of rules) expect(read('docs/monitoring.md')).toContain(`| \`${alert}\` |`);
});

test('a handover is counted and timed, and promtool finds nothing amiss in any metric', async (context) => {
  const labels = '{mode="Live",outcome="Failed"}';
  expect(sampleOf(await allMetrics(), `disklock_handovers_total${labels}`)).toBe(0);
  countHandover({ mode: 'Live', outcome: 'Failed', durationMs: 1500 });
  const metrics = await allMetrics();
  expect(sampleOf(metrics, `disklock_handovers_total${labels}`)).toBe(1);
  expect(sampleOf(metrics, `disklock_handover_duration_seconds_sum${labels}`)).toBe(1.5);
  expect(promtool(context, ['check', 'metrics'], metrics)).toBe('');
});

// Draws the ratios in the output of `npm run bench -- --json`: chart.ts FILE... >docs/performance.svg
import { readFileSync } from 'node:fs';
import * as z from 'zod';
import { round } from './rows.ts';

const Row = z.object({
  name: z.string(),
  value: z.number(),
  target: z.number(),
  unit: z.string(),
  peer: z.object({ name: z.string() }).optional(),
});
const Report = z.object({ rows: z.array(Row) });

const [WIDTH, LEFT, RIGHT, TOP, LINE] = [760, 250, 720, 62, 26];
const TICKS = [0.03, 0.1, 0.3, 1, 3, 10];
const [LEAST, MOST] = [0.02, 16];
const [MET, MISSED] = ['#0072b2', '#d55e00'];

const xOf = (ratio: number): number =>
  Math.round(
    LEFT + ((RIGHT - LEFT) * Math.log(Math.max(ratio, LEAST) / LEAST)) / Math.log(MOST / LEAST),
  );

const text = (x: number, y: number, anchor: string, words: string): string =>
  `<text x="${x}" y="${y}" text-anchor="${anchor}">${words.replace(/[<&]/g, (it) => `&#${it.charCodeAt(0)};`)}</text>`;

function draw({ name, value, target, peer }: z.infer<typeof Row>, index: number): string[] {
  const [y, at, goal] = [TOP + LINE * (index + 0.5), xOf(value), xOf(target)];
  const colour = value <= target ? MET : MISSED;
  const label = `${round(value)}`;
  return [
    text(LEFT - 10, y + 4, 'end', `${name} / ${peer?.name}`),
    `<path d="M${goal} ${y}H${at}" stroke="${colour}" stroke-width="2"/>`,
    `<path d="M${goal} ${y - 8}v16" stroke="#222" stroke-width="2"/>`,
    `<circle cx="${at}" cy="${y}" r="5" fill="${colour}"/>`,
    value <= target ? text(at - 9, y + 4, 'end', label) : text(at + 9, y + 4, 'start', label),
  ];
}

const rows = process.argv
  .slice(2)
  .flatMap((path) => Report.parse(JSON.parse(readFileSync(path, 'utf8'))).rows)
  .filter(({ unit, peer }) => unit === '×' && peer);
if (rows.length === 0) throw new Error('Name files with the output of: npm run -s bench -- --json');
const bottom = TOP + LINE * rows.length;
const parts = [
  `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + 30}" font-family="sans-serif" font-size="13">`,
  "<title>disklock's median time as a multiple of its peer's</title>",
  '<rect width="100%" height="100%" fill="#fff"/>',
  text(WIDTH / 2, 22, 'middle', "Median time as a multiple of the peer's. Lower is better."),
  text(
    WIDTH / 2,
    42,
    'middle',
    'The dot is the result and the bar its target: met if the dot is on the left.',
  ),
  ...TICKS.flatMap((tick) => [
    `<path d="M${xOf(tick)} ${TOP}V${bottom}" stroke="${tick === 1 ? '#999' : '#e3e3e3'}"/>`,
    text(xOf(tick), bottom + 18, 'middle', `${tick} ×`),
  ]),
  ...rows.flatMap(draw),
  '</svg>',
];
console.log(parts.join('\n'));

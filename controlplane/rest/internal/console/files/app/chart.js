// Dirty data over time. The samples are those that this page has taken, and go when it is closed.

import { s } from './dom.js';
import { bytes } from './format.js';
import { fresh } from './relationship.js';

const WINDOW_MS = 120000;
// A line is broken where there is no sample for this long.
const GAP_MS = 6000;
const WIDTH = 460, HEIGHT = 206, LEFT = 58, RIGHT = WIDTH - 6, TOP = 10, BOTTOM = HEIGHT - 24;

const samples = new Map();

export function sample(records) {
  const now = performance.now();
  for (const r of records) {
    const kept = (samples.get(r.uuid) ?? []).filter(({ at }) => now - at < WINDOW_MS);
    samples.set(r.uuid, fresh(r, r.at_cache) ? [...kept, { at: now, dirty: r.at_cache.dirty_bytes }] : kept);
  }
}

function runsOf(points) {
  const runs = [];
  points.forEach((point, i) => {
    if (i === 0 || point.at - points[i - 1].at > GAP_MS) runs.push([]);
    runs.at(-1).push(point);
  });
  return runs;
}

export function chart(records) {
  const now = performance.now();
  const peak = Math.max(0, ...records.flatMap((r) => samples.get(r.uuid) ?? []).map((point) => point.dirty));
  const ceiling = 2 ** Math.ceil(Math.log2(Math.max(peak, 4096)));
  const x = (at) => (RIGHT - (Math.min(now - at, WINDOW_MS) / WINDOW_MS) * (RIGHT - LEFT)).toFixed(1);
  const y = (dirty) => BOTTOM - (dirty / ceiling) * (BOTTOM - TOP);
  const draw = (run) => {
    const line = run.map((point, i) => `${i ? 'L' : 'M'}${x(point.at)} ${y(point.dirty).toFixed(1)}`).join('');
    return [s('path', { class: 'area', d: `${line}V${BOTTOM}H${x(run[0].at)}Z` }), s('path', { class: 'trace', d: line })];
  };
  return s('svg', { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: 'img', 'aria-label': `Dirty data in the last two minutes, at most ${bytes(peak)} at one cache` },
    [0, 0.25, 0.5, 0.75, 1].map((share) => s('g', { transform: `translate(0 ${y(share * ceiling)})` },
      s('line', { class: 'grid', x1: LEFT, x2: RIGHT }), s('text', { class: 'quiet', x: LEFT - 8, y: 4, 'text-anchor': 'end' }, bytes(share * ceiling)))),
    [['2 min ago', LEFT, 'start'], ['1 min ago', (LEFT + RIGHT) / 2, 'middle'], ['now', RIGHT, 'end']]
      .map(([text, at, anchor]) => s('text', { class: 'quiet', x: at, y: HEIGHT - 4, 'text-anchor': anchor }, text)),
    records.map((r) => s('g', { class: r.series }, runsOf(samples.get(r.uuid) ?? []).map(draw))));
}

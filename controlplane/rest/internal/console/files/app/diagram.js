// The drawing of an origin, its caches and their links, and the messages that travel along them.

import { s } from './dom.js';
import { between, bytes, count, shorten, span } from './format.js';
import { fresh, mode, siteName, story, xldCount } from './relationship.js';

const WIDTH = 640, BOX = { width: 196, height: 100, gap: 16 }, LEAST_HEIGHT = 216;
const CACHE_X = WIDTH - BOX.width;
// A link carries one message at a time, slowly enough to read. With more waiting than this, the oldest are passed over.
const MOST_WAITING = 4, PACKET_MS = 900;

function box(x, y, style, kind, end, status) {
  return s('g', { transform: `translate(${x} ${y})`, class: style },
    s('title', null, siteName(end)),
    s('rect', { class: 'node', x: 0.5, y: 0.5, width: BOX.width - 1, height: BOX.height - 1, rx: 9 }),
    s('rect', { class: 'stripe', x: 10, y: 13, width: 4, height: BOX.height - 26, rx: 2 }),
    s('text', { class: 'kind', x: 24, y: 23 }, kind.toUpperCase()),
    s('text', { class: 'title', x: 24, y: 44 }, shorten(end.volume.name, 18)),
    s('text', { class: 'quiet', x: 24, y: 62 }, shorten(`${end.cluster.name} · ${end.svm.name}`, 25)),
    s('text', { x: 24, y: 84 }, status));
}

function cacheStatus(r) {
  if (!r.at_cache) return s('tspan', { class: 'quiet' }, 'No report yet');
  if (!fresh(r, r.at_cache)) return s('tspan', { class: 'quiet' }, `No report for ${span(between(r.at_cache.update_time, r.time))}`);
  const dirty = r.at_cache.dirty_file_count > 0;
  return [s('tspan', { class: dirty && 'dirty' }, dirty ? `${bytes(r.at_cache.dirty_bytes)} dirty` : 'Clean'), ` · ${count(xldCount(r), 'XLD')}`];
}

function label(style, text) {
  const width = 16 + 6.6 * text.length;
  return s('g', { class: style }, s('rect', { x: -width / 2, y: -11, width, height: 22, rx: 11 }), s('text', { y: 4 }, text));
}

function link(r, from, to) {
  const middle = WIDTH / 2, trip = r.at_cache?.round_trip_us;
  const style = { connected: '', disconnected: 'down', unknown: 'unknown' }[r.link];
  const text = r.link === 'connected' && trip ? `${trip < 1000 ? '<1' : Math.round(trip / 1000)} ms` : r.link;
  return s('g', { class: r.series },
    s('path', { id: `link-${r.uuid}`, class: `link ${style}`, d: `M${BOX.width} ${from}C${middle} ${from} ${middle} ${to} ${CACHE_X} ${to}` }),
    s('g', { transform: `translate(${middle} ${(from + to) / 2})` }, label(`pill ${style}`, text)));
}

export function diagram(records) {
  const stack = records.length * (BOX.height + BOX.gap) - BOX.gap, height = Math.max(stack, LEAST_HEIGHT);
  const top = (i) => (height - stack) / 2 + i * (BOX.height + BOX.gap);
  const originTop = (Math.min(height, 3 * BOX.height) - BOX.height) / 2;
  const space = records.map((r) => fresh(r, r.at_cache)).find((end) => end?.origin_size);
  const summary = records.map((r) => `${siteName(r.cache)}, ${mode(r)}, ${r.link}`).join('; ');
  return s('svg', { viewBox: `0 0 ${WIDTH} ${height}`, role: 'img', 'aria-label': `Origin ${siteName(records[0].origin)} and its caches: ${summary}` },
    s('g', null, records.map((r, i) => link(r, originTop + BOX.height / 2, top(i) + BOX.height / 2))),
    box(0, originTop, '', 'Origin', records[0].origin, space ? `${bytes(space.origin_used)} of ${bytes(space.origin_size)}` : ''),
    s('g', null, records.map((r, i) => box(CACHE_X, top(i), r.series, `${mode(r)} cache`, r.cache, cacheStatus(r)))),
    s('g', { id: 'packets', 'data-own': true }));
}

async function send(uuid, message) {
  const path = document.getElementById(`link-${uuid}`);
  if (!path) return;
  const STEPS = 20, packet = label('packet', message.kind);
  const frames = Array.from({ length: STEPS + 1 }, (_, i) => {
    const { x, y } = path.getPointAtLength(path.getTotalLength() * (0.12 + (0.76 * i) / STEPS));
    return { transform: `translate(${x}px, ${y}px)`, opacity: i % STEPS ? 1 : 0 };
  });
  document.getElementById('packets').append(packet);
  await packet.animate(frames, { duration: PACKET_MS, direction: message.to_origin ? 'reverse' : 'normal', fill: 'both' }).finished;
  packet.remove();
}

async function drain(uuid, lane) {
  lane.busy = true;
  while (lane.waiting.length > 0) await send(uuid, lane.waiting.shift());
  lane.busy = false;
}

// animator returns a function that sets off the messages which it has not seen before.
export function animator() {
  const lanes = new Map();
  return (records) => {
    if (matchMedia('(prefers-reduced-motion: reduce)').matches) return;
    for (const r of records.filter((each) => fresh(each, each.at_origin))) {
      const lane = lanes.get(r.uuid) ?? { seen: Infinity, waiting: [] };
      lane.waiting = [...lane.waiting, ...story(r).filter((m) => m.number > lane.seen).reverse()].slice(-MOST_WAITING);
      lane.seen = r.at_origin.messages[0]?.number ?? 0;
      lanes.set(r.uuid, lane);
      if (!lane.busy) drain(r.uuid, lane);
    }
  };
}

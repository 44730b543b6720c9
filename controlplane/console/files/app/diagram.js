// The drawing of an origin, its caches and their links, and the messages that travel along them.

import { s } from './dom.js';
import { between, bytes, count, shorten, span } from './format.js';
import { fresh, mode, siteName, xldCount } from './relationship.js';

const WIDTH = 640, BOX = { width: 196, height: 100, gap: 16 }, LEAST_HEIGHT = 216;
const CACHE_X = WIDTH - BOX.width;
// Of the messages that one refresh brings, a link shows the last few, one after another.
const MOST_PACKETS = 4, PACKET_MS = 1100, PACKET_GAP_MS = 450;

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

function send(uuid, message) {
  const path = document.getElementById(`link-${uuid}`);
  if (!path) return;
  const STEPS = 20, packet = label('packet', message.kind);
  const frames = Array.from({ length: STEPS + 1 }, (_, i) => {
    const { x, y } = path.getPointAtLength(path.getTotalLength() * (0.1 + (0.8 * i) / STEPS));
    return { transform: `translate(${x}px, ${y}px)`, opacity: i % STEPS ? 1 : 0 };
  });
  document.getElementById('packets').append(packet);
  packet.animate(frames, { duration: PACKET_MS, direction: message.to_origin ? 'reverse' : 'normal', fill: 'both' }).onfinish = () => packet.remove();
}

// animator returns a function that sets off the messages which it has not seen before.
export function animator() {
  const seen = new Map();
  return (records) => {
    for (const r of records.filter((each) => fresh(each, each.at_origin))) {
      const { messages } = r.at_origin, last = seen.get(r.uuid) ?? Infinity;
      seen.set(r.uuid, messages[0]?.number ?? 0);
      if (matchMedia('(prefers-reduced-motion: reduce)').matches) continue;
      messages.filter((m) => m.number > last).slice(0, MOST_PACKETS).reverse().forEach((m, i) => setTimeout(send, i * PACKET_GAP_MS, r.uuid, m));
    }
  };
}

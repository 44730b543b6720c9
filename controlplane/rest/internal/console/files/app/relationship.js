// What the pages work out from a record of flexsh/relationships.

import { h } from './dom.js';
import { between } from './format.js';

const SERIES = 6;
// A report older than this is no longer taken for the present.
const FRESH_MS = 5000;

export const siteName = (end) => `${end.cluster.name}:${end.volume.name}`;

export const fresh = (r, end) => (end && between(end.update_time, r.time) < FRESH_MS ? end : undefined);

// describe adds each relationship's colour, and its link: connected, disconnected or unknown.
export const describe = (records) => records.map((r, i) => {
  const ends = [fresh(r, r.at_origin), fresh(r, r.at_cache)].filter(Boolean);
  const connected = ends.every((end) => end.connected) ? 'connected' : 'disconnected';
  return { ...r, series: `series-${i % SERIES}`, link: ends.length ? connected : 'unknown' };
});

export function mode(r) {
  if (r.draining) return 'Draining';
  return r.writeback ? 'Write-back' : 'Write-around';
}

// xldCount prefers the end that has been heard from more lately.
export const xldCount = (r) => (fresh(r, r.at_origin) ?? r.at_cache ?? r.at_origin)?.xld_count ?? 0;

export const site = (r) => h('span', { class: `site ${r.series}` }, siteName(r.cache));

// heldFiles joins the origin's XLDs with the cache's dirty files, the dirtiest first.
export function heldFiles(records) {
  return records.flatMap((r) => {
    const files = new Map((r.at_origin?.xlds ?? []).map((xld) => [xld.path, { r, ...xld }]));
    // If the origin's list is whole and the newer, a file that it lacks has been given back.
    const settled = r.at_origin?.xld_count === files.size && between(r.at_cache?.update_time, r.at_origin.update_time) > 0;
    for (const file of r.at_cache?.dirty_files ?? []) {
      if (!settled || files.has(file.path)) files.set(file.path, { r, ...files.get(file.path), ...file });
    }
    return [...files.values()];
  }).sort((a, b) => (b.dirty_bytes ?? 0) - (a.dirty_bytes ?? 0) || String(a.path).localeCompare(b.path));
}

// story is a relationship's messages, newest first, without plain replies and with each run of the same one as one.
// It keeps a recall that a long transfer has pushed out of the origin's messages.
export function story(r) {
  const { messages = [], recalls = [] } = r.at_origin ?? {};
  const told = [];
  for (const m of [...messages, ...recalls.filter((recall) => recall.number < messages.at(-1).number)]) {
    const last = told.at(-1);
    if (m.kind === 'reply' || m.kind === 'stable') continue;
    if (last?.kind === m.kind && last.path === m.path && m.kind !== 'recall') last.repeats++;
    else told.push({ ...m, repeats: 1 });
  }
  return told;
}

// newest merges a list of messages of each relationship.
export const newest = (records, listOf) => records.flatMap((r) => listOf(r).map((m) => ({ r, ...m })))
  .sort((a, b) => between(a.time, b.time) || b.number - a.number);

// The overview: one origin and its caches, live.

import { list, session } from './api.js';
import { chart, sample } from './chart.js';
import { animator, diagram } from './diagram.js';
import { h } from './dom.js';
import { options } from './form.js';
import { bytes, clock, count, NONE } from './format.js';
import { badge, card, code, heading, table } from './parts.js';
import { describe, fresh, heldFiles, newest, site, siteName, story, xldCount } from './relationship.js';

const MOST_MESSAGES = 50;

// The origin that was last looked at, for as long as the console is open.
let chosen;

async function load() {
  const all = await list('flexsh/relationships', { fields: 'uuid' });
  const origins = new Map(all.map((r) => [r.origin.volume.uuid, `${siteName(r.origin)} in ${r.origin.svm.name}`]));
  if (!origins.has(chosen)) [chosen] = origins.keys();
  const records = chosen ? describe(await list('flexsh/relationships', { fields: '**', 'origin.volume.uuid': chosen })) : [];
  sample(records);
  return { origins: [...origins], records };
}

function welcome() {
  const step = (title, text, href, link) => h('li', null, h('h3', null, title), h('p', { class: 'muted' }, text), href && h('a', { href }, link));
  const peering = session.role !== 'vsadmin' && '#/protection';
  return [
    heading('Overview', 'Origins and their caches appear here, live.'),
    card({ title: 'There is no cache yet', note: 'A cache of a volume in another cluster takes three steps.' }, h('ol', { class: 'steps' },
      step('Peer the clusters', 'Give each node an intercluster interface. Generate a passphrase on one cluster, and enter it on the other.', peering, 'Go to the cluster peers'),
      step('Peer the storage VMs', 'Peer the storage VM that will hold the cache with the one that holds the origin.', peering, 'Go to the storage VM peers'),
      step('Add the cache', 'Add a volume as a cache for a remote volume, and enable FlexCache write-back.', '#/volumes', 'Go to the volumes'))),
  ];
}

function tiles(records) {
  const reports = records.map((r) => r.at_cache).filter(Boolean);
  const total = (field) => reports.reduce((sum, end) => sum + end[field], 0);
  const tile = (name, value, note) => h('div', { class: 'card tile' }, h('span', null, name), h('strong', null, value), h('span', null, note));
  const [requested, missed] = [total('blocks_requested'), total('blocks_missed')];
  const current = records.every((r) => fresh(r, r.at_cache));
  return h('div', { class: 'tiles' },
    tile('Dirty data', reports.length ? bytes(total('dirty_bytes')) : NONE, current ? `in ${count(total('dirty_file_count'), 'file')}, not yet at the origin` : 'as last reported'),
    tile('Files held', records.reduce((sum, r) => sum + xldCount(r), 0).toLocaleString('en'), 'by caches, each under an XLD'),
    tile('Recalls', reports.length ? total('recall_count').toLocaleString('en') : NONE, 'since the caches started'),
    tile('Read hit rate', requested ? `${Math.floor((100 * (requested - missed)) / requested)}%` : NONE, requested ? `of ${count(requested, 'block')} read` : 'nothing has been read'));
}

function fileState(file) {
  if (file.r.link === 'disconnected') return badge('Holder cut off', 'bad');
  if (file.recalling) return badge('Being recalled', 'info');
  if (file.since_time) return badge('Dirty', 'warn');
  return fresh(file.r, file.r.at_cache) ? badge('Clean', 'good') : badge('Held');
}

export function holders(records, title = 'Who holds which file') {
  const rows = heldFiles(records), held = records.reduce((sum, r) => sum + xldCount(r), 0);
  return card({ title }, table({
    label: 'Held files', rows, height: 'short', none: 'No cache holds a file. Write one at a write-back cache.',
    columns: [['File', (f) => code(f.path), 'wraps'], ['Held by', (f) => site(f.r)], ['Dirty', (f) => bytes(f.dirty_bytes), 'right'], ['State', fileState]],
  }), held > rows.length && rows.length > 0 && h('footer', null, `${rows.length} of ${count(held, 'file')}. "vserver locks show" at the origin lists them all.`));
}

const recalls = (records) => card({ title: 'Recent recalls' }, table({
  label: 'Recalls', rows: newest(records, (r) => r.at_origin?.recalls ?? []), height: 'short', none: 'None yet. Read a held file at another site, and the origin recalls it.',
  columns: [['Time', (m) => h('span', { class: 'time' }, clock(m.time))], ['File', (m) => code(m.path), 'wraps'], ['Recalled from', (m) => site(m.r)]],
}));

const messages = (records) => card({ title: 'Messages', note: 'As the origin saw them, newest first, without plain replies' }, table({
  label: 'Messages', rows: newest(records, story).slice(0, MOST_MESSAGES), height: 'tall', none: 'No message yet.',
  columns: [
    ['Time', (m) => h('span', { class: 'time' }, clock(m.time, 3))],
    ['Cache', (m) => h('span', { class: `site ${m.r.series}`, title: siteName(m.r.cache) }, m.to_origin ? 'from ' : 'to ', m.r.cache.volume.name)],
    ['Message', (m) => h('span', { title: m.detail }, m.kind, ' ', m.path && code(m.path), ' ', m.repeats > 1 && badge(`×${m.repeats}`)), 'wraps'],
  ],
}));

function draw({ origins, records }) {
  if (records.length === 0) return welcome();
  const choose = ({ target }) => { chosen = target.value; dispatchEvent(new Event('changed')); };
  const { origin } = records[0], here = origin.cluster.name === session.cluster;
  return [
    heading('Overview', `${siteName(origin)} and ${here ? 'its' : 'this cluster’s'} ${records.length === 1 ? 'cache' : `${records.length} caches`}, live`,
      origins.length > 1 && h('select', { 'aria-label': 'Origin', oninput: choose }, options(origins, chosen))),
    tiles(records),
    h('div', { class: 'columns wide-first' },
      card({ title: 'Origin and caches' }, h('div', { class: 'figure', tabindex: records.length > 3 ? 0 : null }, diagram(records))),
      card({ title: 'Dirty data over time' }, h('div', { class: 'figure' }, chart(records)),
        h('ul', { class: 'legend' }, records.map((r) => h('li', null, site(r)))))),
    h('div', { class: 'columns wide-first' }, h('div', { class: 'stack' }, holders(records), recalls(records)), messages(records)),
  ];
}

export function overview() {
  const animate = animator();
  return { every: 700, load, draw, drawn: ({ records }) => animate(records) };
}

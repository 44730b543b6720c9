// One volume's page, and editing and deleting it.

import { change, list } from './api.js';
import { h } from './dom.js';
import { capacity, checkbox, input, openForm, sizeOf } from './form.js';
import { bytes, count, moment, NONE } from './format.js';
import { holders } from './overview.js';
import { action, badge, card, code, empty, facts, heading, state, table, usage } from './parts.js';
import { describe, fresh, mode, site, xldCount } from './relationship.js';
import { kind, writebackBox } from './volumes.js';

const STILL_MOUNTED = 524546, WRITEBACK_ON = 66846980;

function edit(volume, cache) {
  openForm({
    title: 'Edit volume',
    submit: 'Save',
    fields: [
      h('div', { class: 'pair' }, capacity({ size: volume.size, required: true }),
        !volume.is_svm_root && input('nas.path', 'Mount path', { value: volume.nas.path, placeholder: 'Not mounted' })),
      input('comment', 'Comment', { value: volume.comment }),
      cache && writebackBox(cache.writeback.enabled),
    ],
    async run(f, progress) {
      const edited = (control) => (control && control.value !== control.defaultValue ? control.value.trim() : undefined);
      const body = { size: sizeOf(f), 'nas.path': edited(f['nas.path']), comment: edited(f.comment) };
      if (Object.values(body).some((value) => value !== undefined)) await change('PATCH', `storage/volumes/${volume.uuid}`, body, progress);
      const enabled = f['writeback.enabled']?.checked;
      if (!cache || enabled === cache.writeback.enabled) return `Volume ${volume.name} is saved.`;
      progress(enabled ? 'Telling the origin…' : 'Flushing the dirty data…');
      await change('PATCH', `storage/flexcache/flexcaches/${volume.uuid}`, { writeback: { enabled } }, progress);
      return `Write-back is ${enabled ? 'enabled' : 'disabled'} on ${volume.name}.`;
    },
  });
}

// destroy unmounts the volume only once nothing else is known to stand in the way, and mounts it again if something does.
async function destroy(volume, cache, progress) {
  const remove = () => change('DELETE', `${cache ? 'storage/flexcache/flexcaches' : 'storage/volumes'}/${volume.uuid}`, undefined, progress);
  const mount = (path) => change('PATCH', `storage/volumes/${volume.uuid}`, { nas: { path } });
  await remove().catch(async (refusal) => {
    if (refusal.code === WRITEBACK_ON) refusal.message = `${volume.name} has write-back enabled. First choose Edit and switch it off, which flushes the dirty data.`;
    if (refusal.code !== STILL_MOUNTED) throw refusal;
    await mount('');
    await remove().catch(async (error) => { await mount(volume.nas.path); throw error; });
  });
}

function confirmDelete(volume, cache) {
  openForm({
    title: `Delete ${volume.name}`,
    intro: cache ? 'The cache is unmounted and deleted. Its origin keeps every file.' : 'The volume is unmounted, and deleted with its files and snapshots. This cannot be undone.',
    submit: 'Delete',
    danger: true,
    fields: [checkbox('sure', `Delete ${volume.name} in ${volume.svm.name}`, { required: true })],
    async run(_, progress) {
      await destroy(volume, cache, progress);
      location.hash = '#/volumes';
      return `Volume ${volume.name} is deleted.`;
    },
  });
}

const takeSnapshot = (volume) => openForm({
  title: 'Take snapshot',
  intro: 'The origin first recalls what its write-back caches hold, so the snapshot has every acknowledged write.',
  submit: 'Take snapshot',
  fields: [input('name', 'Name', { required: true }), input('comment', 'Comment')],
  run: (f, progress) => change('POST', `storage/volumes/${volume.uuid}/snapshots`, { name: f.name.value.trim(), comment: f.comment.value }, progress)
    .then(() => 'The snapshot is taken.'),
});

const summary = (volume, cache) => card({ title: 'Overview' }, facts([
  ['Status', state(volume.state)], ['Kind', kind(volume, cache)], ['Storage VM', volume.svm.name], ['Mount path', code(volume.nas.path)],
  ['Capacity', usage(volume.space.used, volume.size)], ['Aggregates', volume.aggregates.map((a) => a.name).join(', ')],
  ['Export policy', volume.nas.export_policy.name], ['Comment', volume.comment],
]));

function cacheDetails(cache, r) {
  const [origin] = cache.origins, end = r && fresh(r, r.at_cache);
  const writeback = cache.writeback.enabled ? badge('Enabled', 'good') : badge('Disabled');
  return card({ title: 'FlexCache details' }, facts([
    ['FlexCache write-back', r?.draining ? badge('Draining', 'warn') : writeback],
    ['Origin volume', origin.volume.name], ['Origin storage VM', origin.svm.name], ['Origin cluster', origin.cluster.name],
    ['Connection', state(r?.link ?? 'unknown')], ['Round trip', end?.round_trip_us ? `${(end.round_trip_us / 1000).toFixed(1)} ms` : NONE],
    ['Dirty data', end && `${bytes(end.dirty_bytes)} in ${count(end.dirty_file_count, 'file')}`], ['Flushed', bytes(end?.flushed_bytes)],
  ]));
}

const cacheList = (records) => card({ title: 'Caches' }, table({
  label: 'Caches', rows: records, none: 'No cache has this volume as its origin.',
  columns: [['Cache', site], ['Mode', mode], ['Connection', (r) => state(r.link)], ['XLDs', (r) => String(xldCount(r)), 'right']],
}));

const snapshotList = (volume, snapshots) => card({ title: 'Snapshots', actions: action('Take snapshot', () => takeSnapshot(volume)) },
  snapshots instanceof Error ? empty(snapshots.message) : table({
    label: 'Snapshots', rows: snapshots, height: 'short', none: 'The volume has no snapshot.',
    columns: [['Name', (s) => s.name, 'wraps'], ['Taken', (s) => moment(s.create_time)], ['Size', (s) => bytes(s.size), 'right'], ['Comment', (s) => s.comment, 'wraps']],
  }));

export function volume(id) {
  const uuid = `"${id}"`; // quoted, it is no pattern
  async function load() {
    const [[found], [cache]] = await Promise.all([list('storage/volumes', { uuid }), list('storage/flexcache/flexcaches', { uuid })]);
    if (!found) return {};
    const [records, snapshots] = await Promise.all([
      list('flexsh/relationships', { fields: '**', [cache ? 'uuid' : 'origin.volume.uuid']: uuid }),
      cache ? [] : list(`storage/volumes/${found.uuid}/snapshots`, { order_by: 'create_time desc' }).catch((error) => error),
    ]);
    return { found, cache, records: describe(records), snapshots };
  }
  function draw({ found, cache, records, snapshots }) {
    const crumbs = h('p', { class: 'crumbs' }, h('a', { href: '#/volumes' }, '← All volumes'));
    if (!found) return [crumbs, heading('No such volume', 'It may have been deleted.')];
    return [
      crumbs,
      heading(found.name, `Volume in ${found.svm.name}`,
        !found.is_svm_root && action('Delete', () => confirmDelete(found, cache)), action('Edit', () => edit(found, cache), { style: 'primary' })),
      h('div', { class: 'columns' }, summary(found, cache), cache ? cacheDetails(cache, records[0]) : cacheList(records)),
      records.length > 0 && holders(records, 'Held files'),
      !cache && snapshotList(found, snapshots),
    ];
  }
  return { every: 1500, load, draw };
}

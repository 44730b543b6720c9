// The list of volumes, and adding one.

import { change, list } from './api.js';
import { h } from './dom.js';
import { capacity, checkbox, input, openForm, options, reveal, select, sizeOf } from './form.js';
import { count } from './format.js';
import { action, badge, card, code, heading, state, table, usage } from './parts.js';

// More rows than this are for the filter to find.
const MOST_ROWS = 500;

export const writebackBox = (checked) => checkbox('writeback.enabled', 'Enable FlexCache write-back', {
  checked, hint: 'A write is acknowledged once it is stable at the cache, and reaches the origin later.',
});

export function kind(volume, cache) {
  if (cache) return cache.writeback.enabled ? badge('Write-back cache', 'info') : badge('Write-around cache', 'info');
  if (volume.flexcache_endpoint_type === 'origin') return badge('Origin');
  if (volume.is_svm_root) return 'Root volume';
  return volume.style === 'flexgroup' ? 'FlexGroup' : 'FlexVol';
}

function create(f, progress) {
  const name = f.name.value.trim(), path = f.path.value.trim() || `/${name}`;
  const common = { name, svm: { name: f['svm.name'].value }, size: sizeOf(f), aggregates: f.aggregates?.value ? [{ name: f.aggregates.value }] : undefined };
  if (!f.cache.checked) {
    return change('POST', 'storage/volumes', { ...common, nas: { path }, comment: f.comment.value }, progress)
      .catch((error) => { throw Object.assign(error, { target: error.target?.replace('nas.', '') }); });
  }
  return change('POST', 'storage/flexcache/flexcaches', {
    ...common,
    path,
    constituents_per_aggregate: common.aggregates && 1,
    origins: [{ svm: { name: f['origins.svm.name'].value }, volume: { name: f['origins.volume.name'].value.trim() } }],
    writeback: { enabled: f['writeback.enabled'].checked },
  }, progress);
}

async function add() {
  const [svms, aggregates, peers] = await Promise.all([
    list('svm/svms', { fields: 'name' }), list('storage/aggregates', { fields: 'name' }), list('svm/peers', { state: 'peered', applications: 'flexcache' }),
  ]);
  const plain = h('fieldset', null, input('comment', 'Comment'));
  const remote = h('fieldset', { class: 'nested' },
    h('div', { class: 'pair' }, select('origins.svm.name', 'Origin storage VM', []), input('origins.volume.name', 'Origin volume', { required: true })),
    writebackBox(false));
  let listedFor;
  openForm({
    title: 'Add volume',
    submit: 'Save',
    fields: [
      input('name', 'Name', { required: true }),
      h('div', { class: 'pair' }, select('svm.name', 'Storage VM', svms.map((svm) => svm.name), { required: true }), capacity({})),
      h('details', null, h('summary', null, 'More options'), h('fieldset', null,
        h('div', { class: 'pair' }, input('path', 'Mount path'),
          aggregates.length > 0 && select('aggregates', 'Aggregate', [['', 'Automatic'], ...aggregates.map((a) => a.name)])),
        checkbox('cache', 'Add as cache for a remote volume'), remote, plain)),
    ],
    changed(f) {
      const svm = f['svm.name'].value;
      reveal(remote, f.cache.checked);
      reveal(plain, !f.cache.checked);
      f.size.required = !f.cache.checked;
      f.size.placeholder = f.cache.checked ? 'Automatic' : '';
      f.path.placeholder = `/${f.name.value.trim()}`;
      if (svm === listedFor) return;
      listedFor = svm;
      f['origins.svm.name'].replaceChildren(...options([
        ...peers.filter((p) => p.svm.name === svm).map((p) => [p.name, `${p.peer.svm.name} in ${p.peer.cluster.name}`]), [svm, `${svm} in this cluster`],
      ]));
    },
    run: (f, progress) => create(f, progress).then(() => `Volume ${f.name.value.trim()} is added.`),
  });
}

export function volumes() {
  let filter = '';
  const load = () => Promise.all([
    list('storage/volumes', { fields: 'svm.name,state,style,comment,is_svm_root,flexcache_endpoint_type,nas.path,space.size,space.used' }),
    list('storage/flexcache/flexcaches', { fields: 'writeback' }),
  ]);
  const draw = ([all, caches], redraw) => {
    const cacheOf = new Map(caches.map((cache) => [cache.uuid, cache]));
    const rows = all.filter((v) => `${v.name} ${v.svm.name}`.toLowerCase().includes(filter.trim().toLowerCase()));
    const search = h('input', { type: 'search', 'aria-label': 'Filter the volumes', placeholder: 'Filter by name or storage VM', oninput: ({ target }) => { filter = target.value; redraw(); } });
    return [
      heading('Volumes', 'Ordinary volumes, origins and caches', action('Add', add, { style: 'primary', label: 'Add volume' })),
      card({ title: count(rows.length, 'volume'), actions: search }, table({
        label: 'Volumes', rows: rows.slice(0, MOST_ROWS), key: (v) => v.uuid, none: all.length ? 'No volume matches.' : 'There is no volume. Add a storage VM first.',
        columns: [
          ['Name', (v) => h('a', { href: `#/volumes/${v.uuid}` }, v.name), 'wraps'], ['Storage VM', (v) => v.svm.name], ['Kind', (v) => kind(v, cacheOf.get(v.uuid))],
          ['Status', (v) => state(v.state)], ['Capacity', (v) => usage(v.space.used, v.space.size)], ['Mount path', (v) => code(v.nas?.path), 'wraps'], ['Comment', (v) => v.comment, 'wraps'],
        ],
      }), rows.length > MOST_ROWS && h('footer', null, `The first ${MOST_ROWS} are shown. Use the filter to find the others.`)),
    ];
  };
  return { every: 5000, load, draw };
}

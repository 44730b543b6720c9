// The frame: who is logged in, the navigation, and keeping the open page current.

import { call, leave, pause, session } from './api.js';
import { h, s, update } from './dom.js';
import { logs } from './logs.js';
import { overview } from './overview.js';
import { empty, heading } from './parts.js';
import { protection } from './protection.js';
import { storageVMs } from './svms.js';
import { volume } from './volume.js';
import { volumes } from './volumes.js';

const PAGES = [
  { path: '', name: 'Overview', open: overview, icon: 'M3 12h4l3-8 4 16 3-8h4' },
  { path: 'volumes', name: 'Volumes', group: 'Storage', open: (id) => (id ? volume(id) : volumes()), icon: 'M4 6c0-4 16-4 16 0s-16 4-16 0v12c0 4 16 4 16 0V6M4 12c0 4 16 4 16 0' },
  { path: 'svms', name: 'Storage VMs', open: storageVMs, icon: 'M4 4h16v7H4zM4 13h16v7H4zM8 7.5h.01M8 16.5h.01' },
  { path: 'protection', name: 'Intercluster', group: 'Protection', open: protection, wholeCluster: true, icon: 'M12 3l8 3v6c0 5-4 8-8 9-4-1-8-4-8-9V6z' },
  { path: 'logs', name: 'Jobs and events', group: 'Cluster', open: logs, icon: 'M9 6h11M9 12h11M9 18h11M4 6h.01M4 12h.01M4 18h.01' },
];

const main = document.querySelector('main');
const byId = (id) => document.getElementById(id);
const visible = () => PAGES.filter((page) => !page.wholeCluster || session.role !== 'vsadmin');

function trouble(error) {
  byId('trouble').hidden = !error;
  update(byId('trouble'), error && new Text(error.message));
}

// A page has load, which fetches its data, and draw, which turns that into elements; every is the time between loads.
const missing = { every: 60000, load: async () => null, draw: () => [heading('No such page'), empty('Choose a page from the list.')] };

let opened = 0;

async function navigate(byUser) {
  const [path = '', id] = location.hash.split('/').slice(1);
  const entry = visible().find((page) => page.path === path);
  const page = entry?.open(id) ?? missing;
  const turn = ++opened;
  update(document.querySelector('nav'), visible().map((each) => [
    each.group && h('h2', null, each.group),
    h('a', { href: `#/${each.path}`, 'aria-current': each === entry && 'page' }, s('svg', { viewBox: '0 0 24 24', 'aria-hidden': 'true' }, s('path', { d: each.icon })), each.name),
  ]));
  document.title = `${entry?.name ?? 'No such page'} · ${session.cluster} · flexsh`;
  for (const dialog of document.querySelectorAll('dialog')) dialog.close();
  main.replaceChildren();
  if (byUser) main.focus({ preventScroll: true });
  for (let first = true; turn === opened; first = false) {
    const listening = new AbortController();
    const changed = new Promise((resolve) => { addEventListener('changed', resolve, { signal: listening.signal }); });
    // A tab that nobody looks at asks nothing, so that its session can end.
    if (first || !document.hidden) await refresh(page, turn);
    await Promise.race([changed, pause(page.every)]);
    listening.abort();
  }
}

async function refresh(page, turn) {
  try {
    const data = await page.load();
    if (turn !== opened) return;
    const redraw = () => update(main, page.draw(data, redraw));
    redraw();
    page.drawn?.(data);
    trouble(null);
  } catch (error) {
    if (turn === opened) trouble(error);
  }
}

async function start() {
  const [who, cluster] = await Promise.all([call('GET', 'flexsh/session'), call('GET', 'cluster')]);
  const { generation, major, minor } = cluster.version;
  Object.assign(session, who, { cluster: cluster.name });
  byId('cluster').textContent = cluster.name;
  byId('release').textContent = `Release ${generation}.${major}.${minor}`;
  byId('user').textContent = who.user;
  byId('role').textContent = { admin: 'Administrator', readonly: 'Read-only', vsadmin: `Manages ${who.svm}` }[who.role];
  addEventListener('hashchange', () => navigate(true));
  await navigate(false);
}

byId('skip').onclick = () => main.focus();
byId('logout').onclick = () => call('DELETE', 'flexsh/session').then(() => leave(), trouble);
addEventListener('unhandledrejection', (event) => trouble(event.reason));
document.addEventListener('visibilitychange', () => dispatchEvent(new Event('changed')));
start();

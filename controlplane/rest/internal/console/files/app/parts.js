// The pieces that pages are made of.

import { session } from './api.js';
import { h, s } from './dom.js';
import { bytes, capital, NONE } from './format.js';

export const heading = (title, note, ...actions) => h('div', { class: 'heading' },
  h('div', null, h('h1', null, title), h('p', null, note)), h('div', { class: 'actions' }, actions));

export const card = ({ title, note, actions }, ...content) => h('section', { class: 'card', 'aria-label': title },
  h('header', null, h('div', null, h('h2', null, title), note && h('p', null, note)), h('div', { class: 'actions' }, actions)), content);

export const empty = (text) => h('p', { class: 'empty' }, text);

// table draws rows. A column is its heading, a function of a row, and perhaps a class.
export function table({ label, columns, rows, none, key, height = '' }) {
  if (rows.length === 0) return empty(none);
  return h('div', { class: `scroller ${height}`, role: 'group', 'aria-label': label, tabindex: height ? 0 : null },
    h('table', null,
      h('thead', null, h('tr', null, columns.map(([title, , style]) => h('th', { scope: 'col', class: style }, title || h('span', { class: 'unseen' }, 'Actions'))))),
      h('tbody', null, rows.map((row) => h('tr', { 'data-key': key?.(row) }, columns.map(([, cell, style]) => h('td', { class: style }, cell(row) ?? NONE)))))));
}

export const facts = (pairs) => h('dl', null, pairs.filter(Boolean).map(([name, value]) => [h('dt', null, name), h('dd', null, value ?? NONE)]));

export const badge = (text, tone = '') => h('span', { class: `badge ${tone}` }, text);

const TONES = {
  good: ['online', 'up', 'running', 'available', 'peered', 'success', 'connected'],
  warn: ['pending', 'partial', 'initiated', 'initializing', 'suspended'],
  bad: ['down', 'unavailable', 'rejected', 'failure', 'disconnected', 'error', 'alert', 'emergency'],
};

export const state = (word) => badge(capital(word), Object.keys(TONES).find((tone) => TONES[tone].includes(word)));

export const code = (text) => (text ? h('code', null, text) : NONE);

export const usage = (used, size) => h('span', { class: 'usage' },
  s('svg', { viewBox: '0 0 100 1', preserveAspectRatio: 'none', 'aria-hidden': 'true' }, s('rect', { width: Math.min(100, (100 * (used ?? 0)) / size), height: 1 })),
  `${bytes(used)} of ${bytes(size)}`);

// action is a button that changes something, which a user who cannot is spared.
export function action(text, onclick, { style, label, adminOnly } = {}) {
  const allowed = session.role === 'admin' || (session.role === 'vsadmin' && !adminOnly);
  return allowed && h('button', { class: style, 'aria-label': label, onclick }, text);
}

export function toast(text) {
  const note = h('p', null, text);
  document.getElementById('toasts').replaceChildren(note);
  setTimeout(() => note.remove(), 6000);
}

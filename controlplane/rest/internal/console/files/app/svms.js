// The storage VMs.

import { change, list } from './api.js';
import { checkbox, input, openForm } from './form.js';
import { count } from './format.js';
import { action, badge, card, heading, state, table } from './parts.js';

const add = () => openForm({
  title: 'Add storage VM',
  submit: 'Save',
  fields: [
    input('name', 'Name', { required: true }), input('comment', 'Comment'),
    checkbox('nfs.enabled', 'Enable NFS', { checked: true, hint: 'Clients also need a rule in the export policy: "vserver export-policy rule create".' }),
  ],
  run: (f, progress) => change('POST', 'svm/svms', { name: f.name.value.trim(), comment: f.comment.value, nfs: { enabled: f['nfs.enabled'].checked } }, progress)
    .then(() => `Storage VM ${f.name.value.trim()} is added.`),
});

const draw = (svms) => [
  heading('Storage VMs', 'Each has its own volumes, namespace and export policies', action('Add', add, { style: 'primary', label: 'Add storage VM', adminOnly: true })),
  card({ title: count(svms.length, 'storage VM') }, table({
    label: 'Storage VMs', rows: svms, none: 'There is no storage VM yet.',
    columns: [
      ['Name', (v) => v.name], ['Status', (v) => state(v.state)], ['NFS', (v) => (v.nfs.enabled ? badge('Enabled', 'good') : badge('Disabled'))],
      ['IPspace', (v) => v.ipspace.name], ['Comment', (v) => v.comment, 'wraps'],
    ],
  })),
];

export const storageVMs = () => ({ every: 5000, load: () => list('svm/svms'), draw });

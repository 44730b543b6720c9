// The intercluster settings: interfaces, cluster peers and storage VM peers.

import { change, list, Refusal, session } from './api.js';
import { h } from './dom.js';
import { checkbox, copyable, input, openForm, select } from './form.js';
import { moment } from './format.js';
import { action, badge, card, code, heading, state, table } from './parts.js';

const POLICY = 'default-intercluster', NO_SUCH_SVM = 26345580;

const load = () => Promise.all([
  list('network/ip/interfaces', { 'service_policy.name': POLICY }), list('cluster/peers'), list('svm/peers'),
]);

async function addInterfaces() {
  const [nodes, existing] = await Promise.all([list('cluster/nodes', { fields: 'name' }), list('network/ip/interfaces', { fields: 'name' })]);
  const names = new Set(existing.map((each) => each.name));
  const freeName = () => {
    for (let n = 1; ; n++) {
      const name = `${session.cluster}_icl${String(n).padStart(2, '0')}`;
      if (!names.has(name)) return name;
    }
  };
  openForm({
    title: 'Add network interfaces',
    intro: 'Each node needs an intercluster address before the cluster can be peered. Leave a node empty to add none to it.',
    submit: 'Save',
    fields: [
      nodes.map((node) => input(`address-${node.name}`, `IP address on ${node.name}`)),
      input('ip.netmask', 'Subnet mask', { required: true, value: '24', hint: 'A length such as 24, or a mask such as 255.255.255.0.' }),
    ],
    async run(f) {
      const filled = nodes.map((node) => [node, f[`address-${node.name}`]]).filter(([, control]) => control.value.trim());
      if (filled.length === 0) throw new Refusal({ message: 'Give at least one address.', target: `address-${nodes[0].name}` });
      for (const [node, control] of filled) {
        const name = freeName();
        await change('POST', 'network/ip/interfaces', {
          name, service_policy: { name: POLICY }, ip: { address: control.value.trim(), netmask: f['ip.netmask'].value.trim() }, location: { home_node: { name: node.name } },
        }).catch((error) => { throw Object.assign(error, { target: error.target === 'ip.netmask' ? error.target : control.name }); });
        // If a later one is refused, this one is not sent again.
        names.add(name);
        [control.placeholder, control.value] = [`${control.value} is added`, ''];
      }
      return 'The interfaces are added.';
    },
  });
}

const allowAll = () => checkbox('allow', 'Let the other cluster peer with any storage VM here', { hint: 'Otherwise each storage VM peering must be accepted on this cluster.' });
const allowed = (f) => (f.allow.checked ? [{ name: '*' }] : undefined);

const showPassphrase = (offer, interfaces) => openForm({
  title: 'Passphrase',
  intro: 'On the other cluster, choose Peer clusters and enter these two.',
  submit: 'Done',
  fields: [
    copyable('passphrase', 'Passphrase', offer.authentication.passphrase, `It is shown only now, and works until ${moment(offer.authentication.expiry_time)}.`),
    copyable('addresses', 'Intercluster addresses', interfaces.filter((i) => i.enabled && i.ipspace.name === offer.ipspace.name).map((i) => i.ip.address).join(', ')),
  ],
});

const generatePassphrase = (interfaces) => openForm({
  title: 'Generate passphrase',
  intro: 'One other cluster can peer with this one by entering the passphrase.',
  submit: 'Generate',
  fields: [select('authentication.expiry_time', 'Valid for', [['PT1H', '1 hour'], ['P1D', '1 day'], ['P7D', '7 days']]), allowAll()],
  async run(f) {
    const { records } = await change('POST', 'cluster/peers', {
      authentication: { generate_passphrase: true, expiry_time: f['authentication.expiry_time'].value }, initial_allowed_svms: allowed(f),
    });
    return () => showPassphrase(records[0], interfaces);
  },
});

// The field at fault when the other cluster refuses, or does not answer.
const BLAMED = { 6: 'authentication.passphrase', 255: 'remote.ip_addresses' };

const peerClusters = () => openForm({
  title: 'Peer clusters',
  intro: 'Generate a passphrase on the other cluster first.',
  submit: 'Peer clusters',
  fields: [
    input('authentication.passphrase', 'Passphrase', { type: 'password', required: true }),
    input('remote.ip_addresses', 'Intercluster addresses of the other cluster', { required: true, hint: 'One or more, with commas between them.' }),
    allowAll(),
  ],
  async run(f, progress) {
    progress('Calling the other cluster…');
    const { records } = await change('POST', 'cluster/peers', {
      authentication: { passphrase: f['authentication.passphrase'].value.trim() },
      remote: { ip_addresses: f['remote.ip_addresses'].value.split(/[\s,]+/).filter(Boolean) },
      initial_allowed_svms: allowed(f),
    }).catch((error) => { throw Object.assign(error, { target: error.target ?? BLAMED[error.code] }); });
    const [made] = records;
    return made.version ? `${session.cluster} and ${made.name} are peered.` : `${made.name} has made no offer. Enter the same passphrase there, with the addresses of this cluster.`;
  },
});

async function peerStorageVMs(peers) {
  const svms = await list('svm/svms', { fields: 'name' });
  const clusters = [...peers.filter((p) => p.version).map((p) => p.name), [session.cluster, `${session.cluster} (this cluster)`]];
  openForm({
    title: 'Peer storage VMs',
    intro: 'The peering lets either storage VM cache the volumes of the other.',
    submit: 'Peer storage VMs',
    fields: [
      select('svm.name', 'Local storage VM', svms.map((svm) => svm.name), { required: true }),
      h('div', { class: 'pair' }, select('peer.cluster.name', 'Remote cluster', clusters), input('peer.svm.name', 'Remote storage VM', { required: true })),
      input('name', 'Local name for it', { hint: 'Needed only if a storage VM here has the same name.' }),
    ],
    async run(f, progress) {
      const body = Object.fromEntries(['svm.name', 'peer.cluster.name', 'peer.svm.name', 'name'].map((name) => [name, f[name].value.trim()]));
      await change('POST', 'svm/peers', { ...body, applications: ['flexcache'] }, progress)
        .catch((error) => { throw Object.assign(error, { target: error.code === NO_SUCH_SVM ? 'peer.svm.name' : error.target }); });
      const [made] = await list('svm/peers', { 'svm.name': body['svm.name'], name: body.name || body['peer.svm.name'] });
      return made?.state === 'peered' ? 'The storage VMs are peered.' : `Now accept the peering on ${body['peer.cluster.name']}.`;
    },
  });
}

const remove = (what, intro, path) => action('Delete', () => openForm({
  title: `Delete ${what}`, intro, submit: 'Delete', danger: true, run: (_, progress) => change('DELETE', path, undefined, progress).then(() => `Deleted ${what}.`),
}), { label: `Delete ${what}` });

const answer = (verb, to, p) => p.state === 'pending' && action(verb, () => openForm({
  title: `${verb} the peering`,
  intro: `${p.peer.svm.name} in ${p.peer.cluster.name} asks to peer with ${p.svm.name}, for ${p.applications.join(' and ')}.`,
  submit: verb,
  run: (_, progress) => change('PATCH', `svm/peers/${p.uuid}`, { state: to }, progress).then(() => `The peering is ${to === 'peered' ? 'accepted' : to}.`),
}), { label: `${verb} the peering with ${p.peer.svm.name}`, style: to === 'peered' ? 'primary' : null });

const buttons = (...all) => h('div', { class: 'actions' }, all);

function peerStatus(p) {
  if (p.version) return state(p.status.state);
  return p.status.state === 'pending' ? badge(`Offered until ${moment(p.authentication.expiry_time)}`, 'warn') : badge('Offer expired', 'bad');
}

const draw = ([interfaces, peers, svmPeers]) => [
  heading('Intercluster settings', 'A cache of a volume in another cluster needs all three, from the top down'),
  card({ title: 'Network interfaces', note: 'Where other clusters reach this one', actions: action('Add network interfaces', addInterfaces) }, table({
    label: 'Network interfaces', rows: interfaces, key: (i) => i.uuid, none: 'There is no intercluster interface. Add one to each node.',
    columns: [
      ['Name', (i) => i.name], ['Address', (i) => code(`${i.ip.address}/${i.ip.netmask}`)], ['Node', (i) => i.location.node.name], ['Status', (i) => state(i.state)],
      ['', (i) => buttons(remove(`interface ${i.name}`, 'Peers will no longer reach the cluster at this address.', `network/ip/interfaces/${i.uuid}`))],
    ],
  })),
  card({ title: 'Cluster peers', note: 'Generate a passphrase on one cluster, and enter it on the other', actions: [
    action('Generate passphrase', () => generatePassphrase(interfaces)), action('Peer clusters', peerClusters),
  ] }, table({
    label: 'Cluster peers', rows: peers, key: (p) => p.uuid, none: 'The cluster has no peer.',
    columns: [
      ['Name', (p) => p.name], ['Addresses', (p) => code(p.remote.ip_addresses.join(', ')), 'wraps'],
      ['Encryption', (p) => ({ tls_psk: 'TLS', none: 'None' })[p.encryption.state]], ['Status', peerStatus],
      ['', (p) => buttons(remove(`peer ${p.name}`, 'This ends the peering, or withdraws the offer, on this cluster only.', `cluster/peers/${p.uuid}`))],
    ],
  })),
  card({ title: 'Storage VM peers', note: 'Ask on one cluster, and accept on the other', actions: action('Peer storage VMs', () => peerStorageVMs(peers)) }, table({
    label: 'Storage VM peers', rows: svmPeers, key: (p) => p.uuid + p.svm.uuid, none: 'No storage VM has a peer.',
    columns: [
      ['Local storage VM', (p) => p.svm.name], ['Remote storage VM', (p) => (p.name === p.peer.svm.name ? p.name : `${p.peer.svm.name}, here ${p.name}`)],
      ['Remote cluster', (p) => p.peer.cluster.name], ['Applications', (p) => p.applications.join(', ')], ['Status', (p) => state(p.state)],
      ['', (p) => buttons(answer('Accept', 'peered', p), answer('Reject', 'rejected', p),
        p.state !== 'pending' && remove(`the peering with ${p.peer.svm.name}`, 'This ends the peering on both clusters.', `svm/peers/${p.uuid}`))],
    ],
  })),
];

export const protection = () => ({ every: 2000, load, draw });

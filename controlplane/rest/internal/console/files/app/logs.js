// The latest jobs and events.

import { list, session } from './api.js';
import { moment } from './format.js';
import { badge, card, code, heading, state, table } from './parts.js';

const MOST = 50;

const load = () => Promise.all([
  list('cluster/jobs', { order_by: 'id desc', max_records: MOST }),
  session.role !== 'vsadmin' && list('support/ems/events', { order_by: 'time desc,index desc', max_records: MOST }),
]);

const draw = ([jobs, events]) => [
  heading('Jobs and events', `The latest ${MOST} of each, newest first`),
  card({ title: 'Jobs' }, table({
    label: 'Jobs', rows: jobs, none: 'No job has run yet.',
    columns: [
      ['ID', (j) => String(j.id)], ['Started', (j) => moment(j.start_time)], ['Job', (j) => j.description, 'wraps'],
      ['State', (j) => (j.state === 'running' ? badge('Running', 'info') : state(j.state))], ['Message', (j) => (j.message === j.state ? null : j.message), 'wraps'],
    ],
  })),
  events && card({ title: 'Events' }, table({
    label: 'Events', rows: events, none: 'Nothing has happened yet.',
    columns: [
      ['Time', (e) => moment(e.time)], ['Node', (e) => e.node.name], ['Severity', (e) => state(e.message.severity)],
      ['Event', (e) => code(e.message.name)], ['Text', (e) => e.log_message, 'wraps'],
    ],
  })),
];

export const logs = () => ({ every: 3000, load, draw });

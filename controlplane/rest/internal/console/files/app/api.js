// The REST API, as the logged-in user.

// A Refusal is an error to show: what went wrong and, as the API names it, the field at fault.
export class Refusal extends Error {
  constructor({ message, target, code }) {
    super(message);
    Object.assign(this, { target, code: Number(code) });
  }
}

// session is the user and the cluster. It is filled before any page opens.
export const session = {};

export function leave(query = '') {
  localStorage.removeItem('token');
  location.replace(`/login${query}${location.hash}`);
}

export async function call(method, path, body) {
  let reply, answer;
  try {
    reply = await fetch(`/api/${path}`, {
      method,
      body: body && JSON.stringify(body),
      headers: { Accept: 'application/json', 'Content-Type': 'application/json', 'X-Flexsh-Token': localStorage.getItem('token') ?? '' },
    });
    answer = await reply.json();
  } catch {
    const outcome = method === 'GET' ? 'What is shown may be out of date.' : 'The change may or may not have been made.';
    throw new Refusal({ message: `The cluster does not answer. ${outcome}` });
  }
  if (reply.status === 401) leave('?ended');
  if (!reply.ok) throw new Refusal(answer.error);
  return answer;
}

// list returns every record of a collection, or with max_records its first page.
export async function list(path, query = {}) {
  const records = [];
  for (let next = `${path}?${new URLSearchParams({ fields: '*', ...query })}`; next;) {
    const page = await call('GET', next);
    records.push(...page.records);
    next = !query.max_records && page._links?.next?.href.slice('/api/'.length);
  }
  return records;
}

export const pause = (ms) => new Promise((resolve) => { setTimeout(resolve, ms); });

// change makes a change and waits for its job, whose messages go to progress.
export async function change(method, path, body, progress) {
  const answer = await call(method, `${path}?return_timeout=1&return_records=true`, body);
  while (answer.job) {
    const job = await call('GET', `cluster/jobs/${answer.job.uuid}`);
    if (job.state === 'failure') throw new Refusal(job.error);
    if (job.state === 'success') break;
    progress?.(`${job.description}: ${job.message}…`);
    await pause(400);
  }
  return answer;
}

// The login page. It trades a password for a session: a cookie, and a token that only this origin can read.

const [user, password, problem] = ['user', 'password', 'problem'].map((id) => document.getElementById(id));

function show(message) {
  problem.textContent = message;
  problem.hidden = false;
}

async function logIn() {
  const bytes = new TextEncoder().encode(`${user.value.trim()}:${password.value}`);
  const reply = await fetch('/api/flexsh/session', {
    method: 'POST',
    headers: { Authorization: `Basic ${btoa(String.fromCharCode(...bytes))}`, 'X-Flexsh-Token': '' },
  });
  const body = await reply.json();
  if (!reply.ok) {
    show(body.error.message);
    password.value = '';
    password.focus();
    return;
  }
  localStorage.setItem('token', body.token);
  history.replaceState(null, '', `/${location.hash}`);
  location.reload();
}

document.querySelector('form').addEventListener('submit', (event) => {
  event.preventDefault();
  logIn().catch(() => show('The cluster does not answer. Check that it is running, then try again.'));
});

if (location.search === '?ended') show('The session has ended. Log in again.');

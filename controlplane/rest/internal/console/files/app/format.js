// Numbers, times and names as people read them.

export const UNITS = ['B', 'KB', 'MB', 'GB', 'TB', 'PB'];
export const NONE = '–';

export function bytes(n) {
  if (n == null) return NONE;
  let unit = 0;
  for (; n >= 1024 && unit < UNITS.length - 1; unit++) n /= 1024;
  return `${Number(n.toFixed(n < 100 ? 1 : 0))} ${UNITS[unit]}`;
}

export const count = (n, noun) => `${n.toLocaleString('en')} ${noun}${n === 1 ? '' : 's'}`;

export function span(ms) {
  const seconds = Math.max(0, Math.round(ms / 1000));
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export const between = (earlier, later) => Date.parse(later) - Date.parse(earlier);

const TIME = { hour: '2-digit', minute: '2-digit', second: '2-digit', hourCycle: 'h23' };
export const clock = (time, fractionalSecondDigits) => new Date(time).toLocaleTimeString(undefined, { ...TIME, fractionalSecondDigits });
export const moment = (time) => (time ? new Date(time).toLocaleString(undefined, { month: 'short', day: 'numeric', ...TIME }) : NONE);

export const capital = (word) => word[0].toUpperCase() + word.slice(1);
export const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

// Dialogs with a form. A field is named as the API names it, so that a refusal is shown beside the field that it blames.

import { Refusal } from './api.js';
import { h } from './dom.js';
import { UNITS } from './format.js';
import { toast } from './parts.js';

function wrap(name, label, hint, control, shown = control) {
  control.id = `field-${name}`;
  control.name = name;
  control.setAttribute('aria-describedby', `hint-${name} problem-${name}`);
  const parts = [h('label', { for: control.id }, label), shown];
  const check = control.type === 'checkbox';
  return h('div', { class: check ? 'field check' : 'field' }, check ? parts.reverse() : parts,
    h('p', { class: 'hint', id: `hint-${name}`, hidden: !hint }, hint), h('p', { class: 'problem', id: `problem-${name}`, role: 'alert', hidden: true }));
}

export const input = (name, label, { hint, ...attributes } = {}) => wrap(name, label, hint, h('input', { autocomplete: 'off', spellcheck: 'false', ...attributes }));

export const checkbox = (name, label, { hint, ...attributes } = {}) => wrap(name, label, hint, h('input', { type: 'checkbox', ...attributes }));

// An option is a value, or a value and its text.
export const options = (all, chosen) => all.map((each) => [each].flat()).map(([value, text = value]) => h('option', { value, selected: value === chosen }, text));

export const select = (name, label, all, { hint, chosen, ...attributes } = {}) => wrap(name, label, hint, h('select', attributes, options(all, chosen)));

// capacity is a number with its unit. sizeOf reads it, and gives undefined unless it was changed.
export function capacity({ hint, size, required }) {
  const unit = size ? Math.min(Math.floor(Math.log2(size) / 10), UNITS.length - 1) : UNITS.indexOf('GB');
  const amount = h('input', { type: 'number', min: 0, step: 'any', required, value: size && Number((size / 1024 ** unit).toFixed(3)) });
  return wrap('size', 'Capacity', hint, amount, h('div', { class: 'joined' }, amount,
    h('select', { name: 'unit', 'aria-label': 'Unit of the capacity' }, options(UNITS.slice(2), UNITS[unit]))));
}

export function sizeOf({ size, unit }) {
  const changed = size.value !== size.defaultValue || !unit.selectedOptions[0].defaultSelected;
  return changed && size.value ? Math.round(size.valueAsNumber * 1024 ** UNITS.indexOf(unit.value)) : undefined;
}

// copyable is a value to carry to another cluster.
export function copyable(name, label, value, hint) {
  const box = h('input', { readonly: true, value });
  const copy = async ({ target }) => {
    box.select();
    target.textContent = await navigator.clipboard.writeText(value).then(() => 'Copied', () => 'Selected');
  };
  return wrap(name, label, hint, box, h('div', { class: 'joined' }, box, h('button', { type: 'button', 'aria-label': `Copy: ${label}`, onclick: copy }, 'Copy')));
}

// reveal shows or hides a fieldset. The fields of a hidden one are not checked.
export function reveal(fieldset, shown) {
  fieldset.hidden = !shown;
  fieldset.disabled = !shown;
}

function blame(form, error) {
  const control = form.elements.namedItem(error.target ?? '');
  const beside = control && !control.matches(':disabled');
  const place = beside ? document.getElementById(`problem-${control.name}`) : form.querySelector('.alert');
  place.textContent = error.message;
  place.hidden = false;
  if (!beside) {
    place.scrollIntoView({ block: 'nearest' });
    return;
  }
  control.setAttribute('aria-invalid', 'true');
  control.closest('details')?.setAttribute('open', '');
  control.focus();
}

function check(form) {
  for (const place of form.querySelectorAll('.problem, .alert')) place.hidden = true;
  for (const control of form.elements) control.removeAttribute('aria-invalid');
  const wrong = form.querySelector('input:invalid, select:invalid');
  if (wrong) throw new Refusal({ message: wrong.validationMessage, target: wrong.name });
}

// openForm shows a dialog. Its run gets the form's controls and a function to
// report progress with, and returns what to say once it has succeeded. Without
// run the dialog only shows something. Changed is called when a control changes.
export function openForm({ title, intro, fields = [], submit, danger, run, changed }) {
  const progress = h('span', { role: 'status' });
  const button = h('button', { class: danger ? 'danger' : 'primary' }, submit);
  const form = h('form', { novalidate: true, onchange: () => changed?.(form.elements) },
    h('h2', { id: 'dialog-title' }, title), intro && h('p', { class: 'muted' }, intro), h('p', { class: 'alert', role: 'alert', hidden: true }), fields,
    h('footer', null, progress, run && h('button', { type: 'button', onclick: () => dialog.close() }, 'Cancel'), button));
  const dialog = h('dialog', { 'aria-labelledby': 'dialog-title', onclose: () => dialog.remove() }, form);
  const cancel = button.previousElementSibling;
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (button.ariaDisabled === 'true') return;
    try {
      check(form);
      // Closing the dialog now does not undo the change, so the button stops saying so.
      [button.ariaDisabled, progress.textContent, cancel.textContent] = ['true', 'Working…', 'Close'];
      const outcome = await run?.(form.elements, (text) => { progress.textContent = text; });
      dialog.close();
      if (typeof outcome === 'string') toast(outcome);
      else outcome?.();
    } catch (error) {
      if (dialog.open) blame(form, error);
      else toast(`${title}: ${error.message}`);
    } finally {
      [button.ariaDisabled, progress.textContent, cancel.textContent] = ['false', '', 'Cancel'];
      dispatchEvent(new Event('changed'));
    }
  };
  document.body.append(dialog);
  changed?.(form.elements);
  dialog.showModal();
}

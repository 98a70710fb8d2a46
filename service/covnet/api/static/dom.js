// Writing to the page. Sensor ids are free text, so nothing here or elsewhere parses HTML.

export function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

/** Leaves equal text alone, which keeps a selection and does not prompt a screen reader again. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Leaves equal options alone, which keeps an open menu open. */
export function setOptions(select, values) {
  const same = values.length === select.length && values.every((value, i) => select[i].value === value);
  if (same) return;
  const kept = select.value;
  select.replaceChildren(...values.map((value) => new Option(value, value, false, value === kept)));
}

export function themeValue(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

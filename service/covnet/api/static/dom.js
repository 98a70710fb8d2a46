// Writing to the page. Sensor ids are free text, so nothing here or elsewhere parses HTML.

export function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

/** One of the service's sentences, which put names of settings between backticks. */
export const prose = (text) => element("p", ...text.split("`").map((part, i) => (i % 2 ? element("code", part) : part)));

/** Leaves equal content alone, which keeps a selection and the focus. */
export function setChildren(node, children) {
  const same = children.length === node.children.length && children.every((child, i) => child.isEqualNode(node.children[i]));
  if (!same) node.replaceChildren(...children);
}

export const setSentences = (node, sentences) => setChildren(node, sentences.map(prose));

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

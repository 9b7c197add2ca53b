// Elements are made here, and only from text nodes and attributes, so no name can become markup.

const HANDLERS = ["onclick", "onchange", "oninput", "ontoggle"];

/** `h("td.number", {title}, "text", child)`. Attributes and children that are null or false are left out. */
export function h(spec, ...rest) {
  const [tag, ...classes] = spec.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (value == null || value === false) continue;
    if (name.startsWith("on")) element[name] = value;
    else if (name === "css") element.style.cssText = value;
    else element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(rest));
  return element;
}

function present(children) {
  return children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");
}

/** Give `parent` these children by changing as little as possible, so that focus and selection outlive an update. */
export function fill(parent, ...children) {
  const key = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  morphChildren(parent, [...h("div", children).childNodes]);
  if (key && document.activeElement.dataset.key !== key) {
    parent.querySelector(`[data-key="${CSS.escape(key)}"]`)?.focus({ preventScroll: true });
  }
}

function morphChildren(parent, wanted) {
  const old = [...parent.childNodes];
  old.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, i) => (old[i] ? morph(old[i], node) : parent.append(node)));
}

function morph(old, node) {
  if (old.nodeName !== node.nodeName) return old.replaceWith(node);
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== node.data) old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) === value) continue;
    if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  for (const name of HANDLERS) if (old[name] || node[name]) old[name] = node[name];
  morphChildren(old, [...node.childNodes]);
}

export function button(label, onclick, attributes = {}) {
  return h("button", { type: "button", onclick, ...attributes }, label);
}

export function link(label, onclick, key = label) {
  return button(label, onclick, { class: "link", "data-key": key });
}

/** A word with a colour and a shape. The tones are good, idle, warn, finding and bad. */
export function badge(tone, label, title) {
  return h(`span.badge.${tone}`, { title }, label);
}

export function note(...text) {
  return h("p.note", text);
}

export function figure(label, value, detail, tone) {
  return h(
    "div.figure",
    h("dt", label),
    h("dd", { class: tone }, value, detail && h("small", { title: detail }, detail)),
  );
}

/** Radio buttons that look like one control. `options` maps values to labels, and the first is chosen. */
export function choice(label, options, onchange) {
  const radio = (value, i) =>
    h("input", { type: "radio", name: label, value, checked: i === 0, onchange: () => onchange(value) });
  const radios = Object.entries(options).map(([value, text], i) => h("label", radio(value, i), h("span", text)));
  return h("div.choice", { role: "radiogroup", "aria-label": label }, radios);
}

/** A text field that suggests some of the `names()`, however many they are. */
export function suggesting(id, attributes, names) {
  const list = h("datalist", { id });
  const input = h("input", { list: id, autocomplete: "off", spellcheck: "false", ...attributes });
  input.addEventListener("input", () => {
    const text = input.value.trim().toLowerCase();
    const matches = names().filter((name) => name.includes(text));
    fill(
      list,
      matches.slice(0, 12).map((value) => h("option", { value })),
    );
    input.setCustomValidity("");
  });
  return [input, list];
}

export function themeColour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

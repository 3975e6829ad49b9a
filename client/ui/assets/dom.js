// Builds and updates elements. Every string becomes a text node, so stored text stays text.

// Control codes, and the marks that would reorder the text around them.
const UNSEEN = /[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g;
const escape = (code) => `\\u${code.charCodeAt(0).toString(16).padStart(4, "0")}`;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node[name] = value;
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  for (const child of children.flat(Infinity)) {
    if (child instanceof Node) node.append(child);
    else if (child !== false && child != null) node.append(String(child).replace(UNSEEN, escape));
  }
  return node;
}

/** `el("p.muted", { title: "…" }, "text", child)`; the attributes may be left out. */
export function el(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  const node = fill(document.createElement(tag), attributes, rest);
  if (classes.length) node.classList.add(...classes);
  return node;
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Makes `parent` hold `children`, changing only what differs, so that a live update keeps the
 * focus, the selection, the scroll position and what is being typed. Two nodes with different
 * `data-id`s are different things: a focused button never comes to stand for another.
 */
export function show(parent, ...children) {
  patch(parent, fill(document.createDocumentFragment(), {}, children));
}

function patch(old, fresh) {
  const wanted = [...fresh.childNodes];
  const ids = new Set(wanted.map((node) => node.dataset?.id));
  for (const node of [...old.childNodes]) {
    if (node.dataset?.id !== undefined && !ids.has(node.dataset.id)) node.remove();
  }
  let present = old.firstChild;
  for (const node of wanted) {
    if (present?.nodeName !== node.nodeName || present.dataset?.id !== node.dataset?.id) {
      old.insertBefore(node, present);
      continue;
    }
    if (node.nodeType === Node.TEXT_NODE) {
      if (present.data !== node.data) present.data = node.data;
    } else {
      copyAttributes(present, node);
      patch(present, node);
    }
    present = present.nextSibling;
  }
  while (present) {
    const next = present.nextSibling;
    present.remove();
    present = next;
  }
}

function copyAttributes(old, fresh) {
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const handler of ["onclick", "oninput", "onkeydown"]) old[handler] = fresh[handler];
  if (old instanceof HTMLInputElement && old !== document.activeElement) old.value = fresh.value;
}

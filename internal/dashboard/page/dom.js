// Builds and updates the page. A string only ever becomes a text node or an attribute's value.

export const byId = (id) => document.getElementById(id);

const present = (children) => children.flat(Infinity).filter(Boolean);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// show gives parent these children. It keeps the nodes that it can, so that focus,
// selected text and open details survive each update.
export function show(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : document.createTextNode(child)));
  wanted.forEach((node, i) => {
    const old = parent.childNodes[i];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (node instanceof Element) update(old, node);
    else if (old.data !== node.data) old.data = node.data;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, node) {
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  show(old, [...node.childNodes]);
}

export const badge = (tone, text) => html("span", { class: `badge ${tone}` }, text);

export const muted = (...children) => html("p", { class: "muted" }, children);

// prose sets the `commands` in one of the daemon's messages as code.
export const prose = (text) => text.split("`").map((part, i) => (i % 2 ? html("code", {}, part) : part));

// rows lists items, or says why there are none.
export const rows = (items, none, row) =>
  items.length ? html("ul", { class: "rows" }, items.map((item) => html("li", {}, row(item)))) : html("p", { class: "empty" }, prose(none));

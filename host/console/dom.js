// Views describe elements, and `patch` changes only what differs from the last description. So a poll
// leaves focus, scroll, selection and open rows alone. Strings only ever become text nodes.

/** @import { Attributes, Content, Tag } from "./types.js" */
/** @typedef {{ node: ChildNode, item: Tag | string }} Slot */

const SVG = "http://www.w3.org/2000/svg";

/** @type {WeakMap<Element, Map<string, Slot>>} */
const drawn = new WeakMap();

/**
 * Describes an element. `key` identifies it among its siblings, `on…` is a handler, and `--…` is a CSS
 * variable, since the content security policy forbids style attributes.
 * @param {string} selector the name, then any classes, as in `td.number`
 * @param {Attributes} attributes
 * @param {Content[]} children
 * @returns {Tag}
 */
export function h(selector, attributes = {}, ...children) {
  const [name, ...classes] = selector.split(".");
  const all = [...classes, attributes.class].filter(Boolean).join(" ");
  return { name, attributes: { ...attributes, class: all || null }, children };
}

/**
 * @param {Element} parent
 * @param {Content} content
 */
export function patch(parent, content) {
  const wanted = flatten(content, "", new Map());
  const slots = drawn.get(parent) ?? new Map();
  drawn.set(parent, slots);
  // Removals come first, so that the nodes that stay need not move: a moved node loses focus.
  for (const [key, slot] of slots) {
    if (!wanted.has(key)) {
      slot.node.remove();
      slots.delete(key);
    }
  }
  let next = parent.firstChild;
  for (const [key, item] of wanted) {
    const old = slots.get(key);
    const node = old?.node ?? create(parent, item);
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
    if (typeof item !== "string") {
      patch(node, item.children);
      setAttributes(node, old?.item.attributes ?? {}, item.attributes);
    } else if (old?.item !== item) {
      node.nodeValue = item;
    }
    slots.set(key, { node, item });
  }
}

/**
 * Keys items by their place in the nested lists, so that one that comes or goes shifts no other.
 * @param {Content} content
 * @param {string} place
 * @param {Map<string, Tag | string>} items
 */
function flatten(content, place, items) {
  if (Array.isArray(content)) {
    content.forEach((child, index) => flatten(child, `${place}.${index}`, items));
  } else if (typeof content === "string" || typeof content === "number") {
    items.set(place, String(content));
  } else if (content) {
    const key = `${content.name}=${content.attributes.key}`;
    items.set(content.attributes.key == null || items.has(key) ? content.name + place : key, content);
  }
  return items;
}

/**
 * @param {Element} parent
 * @param {Tag | string} item
 */
function create(parent, item) {
  if (typeof item === "string") return document.createTextNode("");
  const isSvg = item.name === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, item.name) : document.createElement(item.name);
}

/**
 * @param {HTMLElement | SVGElement} element
 * @param {Attributes} before
 * @param {Attributes} after
 */
function setAttributes(element, before, after) {
  for (const name of Object.keys({ ...before, ...after })) {
    const value = after[name];
    if (name === "key" || value === before[name]) continue;
    if (name.startsWith("on")) Reflect.set(element, name, value ?? null);
    else if (name.startsWith("--")) element.style.setProperty(name, String(value ?? ""));
    else if (name === "value" && element instanceof HTMLInputElement) {
      // A late answer must not overwrite what is being typed.
      if (element !== document.activeElement) element.value = String(value);
    } else if (name === "value" && element instanceof HTMLSelectElement) element.value = String(value);
    else if (value == null || value === false) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : String(value));
  }
}

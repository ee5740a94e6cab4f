// Views describe the page with `h`, and `render` changes the document to match. Elements that stay are kept, and with
// them focus, selection and scrolling. Strings only ever become text nodes, so users' text cannot become markup.

/** @typedef {{tag: string, props: Props, children: (Tag | string)[]}} Tag */
/** @typedef {Tag | string | number | false | null | undefined} Leaf */
/** @typedef {Leaf | Leaf[] | (Leaf | Leaf[])[]} Content */
/**
 * Attributes, and also: `on…` handlers, `value` and `checked` of inputs, `--…` style variables, and `key`, a change of
 * which replaces the element.
 * @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Props
 */

const SVG_TAGS = new Set(["svg", "path"]);

/** @type {WeakMap<Node, Tag>} */
const rendered = new WeakMap();

/**
 * @param {string} selector a tag and its classes, such as `td.number`
 * @param {Props} [props]
 * @param {Content[]} children
 * @returns {Tag}
 */
export function h(selector, props = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  if (props.class) classes.push(String(props.class));
  return { tag, props: { ...props, class: classes.join(" ") || null }, children: flatten(children) };
}

/**
 * What is left out still holds its place, so that a message that comes and goes does not shift its siblings.
 * @param {Content[]} content
 */
function flatten(content) {
  return content.flat(3).map((leaf) => (typeof leaf === "number" ? String(leaf) : leaf || ""));
}

/**
 * @param {Element} parent
 * @param {Content[]} content
 */
export function render(parent, ...content) {
  const wanted = flatten(content);
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
  let present = parent.firstChild;
  for (const next of wanted) {
    const node = typeof next === "string" ? updateText(present, next) : updateElement(present, next);
    if (!present) parent.append(node);
    else if (node !== present) present.replaceWith(node);
    present = node.nextSibling;
  }
}

/**
 * @param {ChildNode | null} node
 * @param {string} text
 */
function updateText(node, text) {
  if (!(node instanceof Text)) return new Text(text);
  if (node.data !== text) node.data = text;
  return node;
}

/**
 * @param {ChildNode | null} node
 * @param {Tag} next
 */
function updateElement(node, next) {
  const last = node && rendered.get(node);
  const fits = last && last.tag === next.tag && last.props.key === next.props.key;
  const element = fits ? /** @type {HTMLElement} */ (node) : create(next.tag);
  const before = fits ? last.props : {};
  // Children first: a select cannot take a value before it has the option.
  render(element, next.children);
  for (const name in before) if (!(name in next.props)) setProp(element, name, null);
  for (const [name, value] of Object.entries(next.props)) {
    const present = name === "value" || name === "checked" ? Reflect.get(element, name) : before[name];
    if (value !== present) setProp(element, name, value);
  }
  rendered.set(element, next);
  return element;
}

/** @param {string} tag */
function create(tag) {
  return SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
}

/**
 * @param {HTMLElement | SVGElement} element
 * @param {string} name
 * @param {Props[string]} value
 */
function setProp(element, name, value) {
  if (name === "key") return;
  if (name.startsWith("on") || name === "value" || name === "checked") Reflect.set(element, name, value);
  else if (name.startsWith("--")) element.style.setProperty(name, String(value ?? ""));
  else if (name.startsWith("aria-") && typeof value === "boolean") element.setAttribute(name, String(value));
  else if (value === false || value === null || value === undefined) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : String(value));
}

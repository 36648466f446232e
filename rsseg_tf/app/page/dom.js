// Building the page's elements. Text only ever becomes text nodes, never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function showList(id, texts) {
  const items = texts.map((text) => element("li", {}, text.replace("warning: ", "")));
  if (byId(id).textContent !== items.map((item) => item.textContent).join("")) byId(id).replaceChildren(...items);
}

export const sentence = (text) => text[0].toUpperCase() + text.slice(1);

export function showShare(bar, share) {
  if (share == null) bar.removeAttribute("value");
  else bar.value = share;
}

let fading;

export function complain(error) {
  Object.assign(byId("message"), { textContent: error.message ?? error, hidden: false });
  clearTimeout(fading);
  fading = setTimeout(() => (byId("message").hidden = true), 6000);
}

// An event handler whose failure is shown.
export const guarded = (handler) => async (...given) => {
  try {
    await handler(...given);
  } catch (error) {
    complain(error);
  }
};

// Building the page's elements. Text only ever becomes text nodes, never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function showList(id, texts) {
  const items = texts.map((text) => element("li", {}, text));
  if (byId(id).textContent !== items.map((item) => item.textContent).join("")) byId(id).replaceChildren(...items);
}

export const sentence = (text) => text[0].toUpperCase() + text.slice(1);

export const counted = (count, thing) => `${count.toLocaleString("en")} ${thing}${count === 1 ? "" : "s"}`;

export function showText(target, text) {
  if (target.textContent !== text) target.textContent = text; // or a screen reader would repeat it
}

export function showShare(bar, share) {
  if (share == null) bar.removeAttribute("value");
  else bar.value = share;
}

const problems = new Map();

// A problem stays until its `kind` is reported without a text. `remedy` is a button's text and action.
export function report(kind, text, remedy) {
  if ((problems.get(kind)?.text ?? null) === (text ?? null)) return;
  if (text) problems.set(kind, { text, remedy });
  else problems.delete(kind);
  const all = new Map([...problems.values()].map((own) => [own.text, own.remedy]));
  const distinct = [...all].filter(([words]) => ![...all.keys()].some((other) => other !== words && other.includes(words)));
  byId("message").hidden = !distinct.length;
  byId("message").replaceChildren(...distinct.map(([words, own]) =>
    element("p", {}, element("span", {}, words), own ? element("button", { onclick: own[1] }, own[0]) : "")));
}

// What was refused is shown until it is closed, or the user does something else that succeeds.
export const complain = (error) => report("refusal", error.message ?? error, ["Close", () => report("refusal")]);

// Say what was just done, with a `remedy` that takes it back. It stays until the next edit.
export function announce(text, remedy) {
  const button = (label, onclick) => element("button", { onclick }, label);
  byId("notice").hidden = !text;
  byId("notice").replaceChildren(text ? element("p", {}, element("span", {}, text), button(...remedy), button("Close", () => announce())) : "");
}

// An event handler whose failure is shown.
export const guarded = (handler) => async (...given) => {
  try {
    await handler(...given);
  } catch (error) {
    complain(error);
  }
};

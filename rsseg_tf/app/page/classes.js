// The list of classes, and which of them is painted with.

import { byId, element, guarded } from "./dom.js";

// `send` delivers a change after the strokes that came before it.
export function classList(send, onChange) {
  const own = { all: [], current: null };
  let drawn = "";
  let awaited = null; // a name that was just given, and that the state does not have yet

  own.colourOf = (name) => own.all.find((entry) => entry.name === name)?.color ?? "#ffffff";

  own.choose = (name) => {
    own.current = name ?? own.current;
    byId("classes").querySelectorAll(".pick").forEach((button) => {
      button.ariaPressed = button.dataset.name === own.current;
    });
    onChange(name != null);
  };

  function rename(entry, item) {
    const input = element("input", { className: "renaming", value: entry.name, maxLength: 80, ariaLabel: "New name" });
    item.querySelector(".pick").replaceWith(input);
    input.focus();
    input.select();
    input.onkeydown = ({ key }) => {
      if (key === "Escape") input.value = entry.name;
      if (key === "Enter" || key === "Escape") input.blur();
    };
    input.onblur = guarded(async () => {
      input.onblur = null;
      input.replaceWith(pick(entry, own.all.findIndex(({ name }) => name === entry.name)));
      own.choose();
      if (input.value !== entry.name) {
        own.choose((awaited = await send("classes/rename", { name: entry.name, new: input.value })));
      }
    });
  }

  function pick({ name, samples }, at) {
    const button = element(
      "button", { className: "pick", title: name, onclick: () => own.choose(name) },
      element("span", { className: "name" }, name),
      element("small", { title: "Strokes" }, samples ? `${samples} ×` : ""),
      at < 9 ? element("kbd", {}, `${at + 1}`) : "",
    );
    button.dataset.name = name;
    return button;
  }

  function row(entry, at) {
    const { name } = entry;
    const colour = element("input", { type: "color", value: entry.color, ariaLabel: `Colour of ${name}` });
    colour.onchange = guarded(() => send("classes/recolour", { name, color: colour.value }));
    const small = (text, title, onclick, disabled) =>
      element("button", { className: "small", title, ariaLabel: `${title} ${name}`, onclick, disabled }, text);
    const item = element("li", {}, colour, pick(entry, at));
    item.append(
      small("✎", "Rename", () => item.querySelector(".pick") && rename(entry, item), entry.fixed),
      small("×", "Remove", guarded(() => send("classes/remove", { name })), entry.fixed),
    );
    return item;
  }

  own.update = (classes) => {
    if (JSON.stringify(classes) === drawn || document.activeElement.matches(".renaming")) return;
    const place = own.all.findIndex(({ name }) => name === own.current);
    [drawn, own.all] = [JSON.stringify(classes), classes];
    byId("classes").replaceChildren(...classes.map(row));
    if (classes.some(({ name }) => name === own.current)) awaited = null;
    else if (own.current === null || own.current !== awaited) own.current = (classes[place] ?? classes[0])?.name ?? null;
    own.choose();
  };

  byId("new-class").onsubmit = guarded(async (event) => {
    event.preventDefault();
    const name = byId("new-name").value;
    byId("new-name").value = "";
    own.choose((awaited = await send("classes/add", { name })));
  });
  return own;
}

// The list of classes, and which of them is painted with.

import { byId, element, guarded } from "./dom.js";

// `send` delivers an edit after those that came before it. `onChange` is told whether one was chosen.
export function classList(send, onChange) {
  const own = { all: [], current: null };
  let drawn = "";
  let awaited = null; // the id of a class that was just added, and that the state does not have yet

  const withId = (id) => own.all.find((entry) => entry.id === id);
  own.colourOf = (id) => withId(id)?.color ?? "#ffffff";

  own.choose = (entry) => {
    own.current = entry ?? own.current;
    byId("classes").querySelectorAll(".pick").forEach((button) => {
      button.ariaPressed = button.dataset.id === own.current?.id;
    });
    onChange(entry != null);
  };

  function rename(entry, item) {
    const input = element("input", { className: "renaming", value: entry.name, maxLength: 80, ariaLabel: "New name" });
    item.querySelector(".pick").replaceWith(input);
    input.focus();
    input.select();
    input.onkeydown = ({ key, isComposing }) => {
      if (isComposing) return;
      if (key === "Escape") input.value = entry.name;
      if (key === "Enter" || key === "Escape") input.blur();
    };
    input.onblur = guarded(async () => {
      input.onblur = null;
      input.replaceWith(pick(entry, own.all.findIndex(({ id }) => id === entry.id)));
      own.choose();
      if (input.value !== entry.name) await send("classes/rename", { class_id: entry.id, name: input.value });
    });
  }

  function pick(entry, at) {
    const button = element(
      "button", { className: "pick", title: entry.name, onclick: () => own.choose(withId(entry.id)) },
      element("span", { className: "name" }, entry.name),
      element("small", { title: "Strokes" }),
      at < 9 ? element("kbd", {}, `${at + 1}`) : "",
    );
    button.dataset.id = entry.id;
    return button;
  }

  function row(entry, at) {
    const { id, name } = entry;
    const colour = element("input", { type: "color", value: entry.color, ariaLabel: `Colour of ${name}` });
    colour.onchange = guarded(() => send("classes/recolour", { class_id: id, color: colour.value }).catch((error) => {
      colour.value = own.colourOf(id);
      throw error;
    }));
    const small = (text, title, onclick, disabled) =>
      element("button", { className: "small", title, ariaLabel: `${title} ${name}`, onclick, disabled }, text);
    const item = element("li", {}, colour, pick(entry, at));
    item.append(
      small("✎", "Rename", () => item.querySelector(".pick") && rename(entry, item), entry.fixed),
      small("×", "Remove", guarded(() => send("classes/remove", { class_id: id })), entry.fixed),
    );
    return item;
  }

  // The rows stay while only their counts change, so that a click or an open colour dialog is not lost.
  own.update = (classes) => {
    own.all = classes;
    if (withId(awaited)) awaited = null;
    if (!awaited || own.current.id !== awaited) own.current = withId(own.current?.id) ?? classes[0] ?? null;
    const look = JSON.stringify(classes.map(({ id, name, color }) => [id, name, color]));
    if (look !== drawn && !document.activeElement.matches(".renaming")) {
      drawn = look;
      byId("classes").replaceChildren(...classes.map(row));
      own.choose();
    }
    byId("classes").querySelectorAll(".pick").forEach(({ dataset, children }) => {
      const count = withId(dataset.id)?.samples;
      children[1].textContent = count ? `${count} ×` : "";
    });
  };

  byId("new-class").onsubmit = guarded(async (event) => {
    event.preventDefault();
    const [before, entry] = [own.current, { id: crypto.randomUUID(), name: byId("new-name").value }];
    byId("new-name").value = "";
    const sent = send("classes/add", { class_id: entry.id, name: entry.name });
    if (entry.name.trim()) {
      awaited = entry.id;
      own.choose(entry);
    }
    await sent.catch((error) => {
      if (own.current === entry) [awaited, own.current] = [null, before];
      own.choose();
      throw error;
    });
  });
  return own;
}

// The list of classes, and which of them is painted with.

import { announce, byId, complain, counted, element, guarded } from "./dom.js";
import { icon } from "./icons.js";

// `onChange` is told whether one was chosen.
export function classList(edits, onChange) {
  const { send } = edits;
  const own = { all: [], current: null };
  let drawn = "";
  let awaited = null; // the id of a class that was just added, and that the state does not have yet

  const withId = (own.withId = (id) => own.all.find((entry) => entry.id === id));
  own.colourOf = (id) => withId(id)?.color ?? "#ffffff";
  own.quoted = (entry = own.current) => (entry ? `“${entry.name}”` : "object");
  own.badge = () => (own.current ? { text: own.current.name, colour: own.colourOf(own.current.id) } : { text: "Add a class first" });

  own.required = () => {
    if (!own.current) {
      setTimeout(() => byId("new-name").focus());
      complain("Add a class first.");
    }
    return own.current;
  };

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

  async function remove(id) {
    const { name, samples } = withId(id);
    const sent = send("classes/remove", { class_id: id });
    const turn = edits.idle;
    await sent;
    if (turn === edits.idle) announce(`Removed “${name}”${samples ? ` and its ${counted(samples, "stroke")}` : ""}.`, ["Undo", edits.undo]);
  }

  function row(entry, at) {
    const { id, name } = entry;
    const colour = element("input", { type: "color", value: entry.color, ariaLabel: `Colour of ${name}` });
    colour.onchange = guarded(() => send("classes/recolour", { class_id: id, color: colour.value }).catch((error) => {
      colour.value = own.colourOf(id);
      throw error;
    }));
    const small = (sign, title, ariaLabel, action, more) =>
      element("button", { className: `plain ${sign}`, title, ariaLabel, onclick: guarded(action), ...more }, icon(sign));
    const mark = () => send("classes/objects", { class_id: id, objects: !withId(id).objects });
    const item = element("li", {}, colour, pick(entry, at));
    item.append(
      small("objects", "Single objects: find, outline and count each one", `Single objects of ${name}`, mark),
      small("rename", "Rename", `Rename ${name}`, () => item.querySelector(".pick") && rename(entry, item), { disabled: entry.fixed }),
      small("remove", "Remove it with its strokes", `Remove ${name}`, () => remove(id), { disabled: entry.fixed }),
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
    byId("classes").querySelectorAll(".pick").forEach(({ dataset, children, nextSibling }) => {
      const { samples, objects = false } = withId(dataset.id) ?? {};
      children[1].textContent = samples ? `${samples} ×` : "";
      nextSibling.ariaPressed = objects;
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

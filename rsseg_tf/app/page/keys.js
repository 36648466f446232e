// The keyboard. It works on the image, whichever control was used last.

import { byId } from "./dom.js";

const isTyping = (control) => control.matches("input:not([type])");
const MAP_KEYS = /^(arrow.*|[-+=])$/; // Leaflet's, which it takes while the image has the focus

export function listenToKeys({ tools, classes, check, undo, redo }) {
  const click = (id) => () => byId(id).hidden || byId(id).click();
  const toolKeys = [...byId("tools").querySelectorAll("[data-tool]")]
    .map((button) => [button.querySelector("kbd").textContent.toLowerCase(), () => tools.take(button.dataset.tool)]);
  const whileDragging = { escape: tools.drop, "ctrl+z": tools.drop };
  const whilePainting = {
    ...Object.fromEntries(toolKeys), h: click("hide"), u: click("doubt"), n: click("next"), a: click("ask"),
    "[": () => tools.resize(-1), "]": () => tools.resize(1), escape: tools.drop,
    x: tools.reject, delete: tools.reject, backspace: tools.reject,
    c: ({ shiftKey }) => tools.clickAtCentre(shiftKey),
    "ctrl+z": undo, "ctrl+y": redo, "ctrl+shift+z": redo,
  };
  const whileChecking = {
    arrowleft: () => check.step(-1), arrowright: () => check.step(1), delete: check.clear, backspace: check.clear,
  };

  function actionFor(key, onControl) {
    if (tools.isDragging()) return whileDragging[key] ?? (key.length > 1 && !key.startsWith("arrow") ? null : () => {});
    if (/^[1-9]$/.test(key)) return () => (check.isOn ? check.answer(Number(key)) : classes.choose(classes.all[key - 1]));
    if (key === "?") return click("help");
    if (key === " " && !onControl) return () => tools.holdSpace(true);
    if (key === "enter" && !onControl) return tools.confirm;
    return (check.isOn ? whileChecking : whilePainting)[key];
  }

  // A control that was worked with the pointer gives the keys back. One reached by Tab keeps them.
  let byPointer = false;

  addEventListener("keydown", (event) => {
    byPointer = false;
    if (isTyping(event.target) || !event.key || byId("keys").open) return;
    const isChord = (event.ctrlKey || event.metaKey) && !event.altKey;
    const key = (isChord ? `ctrl+${event.shiftKey ? "shift+" : ""}` : "") + event.key.toLowerCase();
    const onControl = event.target.matches("button, a, summary, select") && !byId("map").matches(":hover");
    const isHeld = event.repeat && (check.isOn ? key !== "arrowleft" : /^([achnux]|enter|delete|backspace)$/.test(key));
    const action = actionFor(key, onControl);
    const worksMap = key === "c" || (!action && MAP_KEYS.test(key) && !event.target.matches("input, select"));
    if (worksMap) byId("map").focus();
    if (worksMap || key === "tab") document.body.classList.add("by-keys");
    if (!action && !(isHeld && onControl)) return;
    event.preventDefault();
    event.stopPropagation();
    if (!isHeld) action(event);
  }, true);
  addEventListener("keyup", ({ key }) => key === " " && tools.holdSpace(false));

  addEventListener("pointerdown", () => {
    byPointer = true;
    document.body.classList.remove("by-keys");
  }, true);
  addEventListener("click", ({ target }) => byPointer && target.closest("button, a, summary, [type=range]")?.blur());
  addEventListener("change", ({ target }) => byPointer && !isTyping(target) && target.blur());
  byId("new-name").addEventListener("keydown", ({ key, target }) => key === "Escape" && target.blur());
  byId("map").addEventListener("pointerenter", () => byId("new-name").value || byId("new-name").blur());
}

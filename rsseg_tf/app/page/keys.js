// The keyboard. It works on the image, whichever control was used last.

import { byId } from "./dom.js";

const isTyping = (control) => control.matches("input:not([type])");

export function listenToKeys({ tools, classes, check, undo, redo }) {
  const click = (id) => () => byId(id).click();
  const whileStroking = { escape: tools.drop, "ctrl+z": tools.drop };
  const whilePainting = {
    b: () => tools.take("brush"), p: () => tools.take("polygon"), e: () => tools.take("eraser"),
    m: () => tools.take("move"), h: click("hide"), u: click("doubt"), n: click("next"),
    "[": () => tools.resize(-1), "]": () => tools.resize(1), escape: tools.drop,
    "ctrl+z": undo, "ctrl+y": redo, "ctrl+shift+z": redo,
  };
  const whileChecking = {
    arrowleft: () => check.step(-1), arrowright: () => check.step(1), delete: check.clear, backspace: check.clear,
  };

  function actionFor(key, onControl) {
    if (tools.isStroking()) return whileStroking[key] ?? (key.length > 1 && !key.startsWith("arrow") ? null : () => {});
    if (/^[1-9]$/.test(key)) return () => (check.isOn ? check.answer(Number(key)) : classes.choose(classes.all[key - 1]));
    if (key === " " && !onControl) return () => tools.holdSpace(true);
    if (key === "enter" && !onControl) return tools.finish;
    return (check.isOn ? whileChecking : whilePainting)[key];
  }

  addEventListener("keydown", (event) => {
    if (isTyping(event.target) || !event.key) return;
    const isChord = (event.ctrlKey || event.metaKey) && !event.altKey;
    const key = (isChord ? `ctrl+${event.shiftKey ? "shift+" : ""}` : "") + event.key.toLowerCase();
    const onControl = event.target.matches("button, a, summary, select") && !byId("map").matches(":hover");
    const isHeld = event.repeat && (check.isOn ? key !== "arrowleft" : /^[hun]$/.test(key));
    const action = actionFor(key, onControl);
    if (!action && !(isHeld && onControl)) return;
    event.preventDefault();
    event.stopPropagation();
    if (!isHeld) action();
  }, true);
  addEventListener("keyup", ({ key }) => key === " " && tools.holdSpace(false));

  // A control that was worked with the pointer gives the keys back. One reached by Tab keeps them.
  let byPointer = false;
  addEventListener("pointerdown", () => (byPointer = true), true);
  addEventListener("keydown", () => (byPointer = false), true);
  addEventListener("click", ({ target }) => byPointer && target.closest("button, a, summary, [type=range]")?.blur());
  addEventListener("change", ({ target }) => byPointer && !isTyping(target) && target.blur());
  byId("map").addEventListener("pointerenter", () => byId("new-name").value || byId("new-name").blur());
}

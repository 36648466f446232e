// The tool in hand: it gets the pointer's gestures as places on the image, and says what to do next.
//
// A tool may have any of these:
//   take(selected), drop(), update()               it is picked up; its draft is discarded; the classes or objects have changed
//   press(place, isAway), move(place), release(place, isAway), doubleClick()
//   click(place)                                   for a tool that `pans`, with which a drag moves the image
//   clickAway(place)                               a click with the right button
//   confirm(), reject(), undo(), redo()            the last two say whether they had the key
//   needsGround()                                  whether the map should fade, for a judgement on the image
//   isDrafting(), isDragging(), selected(), prompt(), badge()

import { byId, element, showText } from "./dom.js";
import { icon } from "./icons.js";

function showPrompt({ text, actions = [], hasSize = false }) {
  const [words, buttons] = byId("prompt").children;
  showText(words, text);
  byId("sizing").hidden = !hasSize;
  const shown = actions.map(({ label }) => label).join();
  if (buttons.dataset.shown !== shown) {
    buttons.dataset.shown = shown;
    buttons.replaceChildren(...actions.map(({ label, key, sign }) => element(
      "button", { className: key === "Enter" ? "main" : "" }, icon(sign), label, element("kbd", {}, key))));
  }
  actions.forEach(({ run }, at) => (buttons.children[at].onclick = run));
}

// `make` is given the toolbox, and returns the tools by their names. `onShow` follows each change.
export function toolbox(map, make, onShow) {
  const surface = byId("map");
  const own = { name: "brush", isOff: false };
  const tools = make(own);
  let held = null; // { start, last } of the pointer, while it drags the image
  let [hasSpace, isOver, isPressed] = [false, false, false];

  const tool = () => tools[own.name];
  const isMoving = () => own.isOff || tool().pans || hasSpace;
  for (const name of ["drop", "confirm", "reject", "undo", "redo", "update", "isDragging", "isDrafting", "needsGround"]) {
    own[name] = () => tool()[name]?.();
  }

  function showPointer() {
    const { text, colour, width = 0 } = tool().badge?.() ?? {};
    const [swatch, words] = byId("badge").children;
    byId("pointer").hidden = !isOver || isMoving() || !text;
    byId("pointer").style.setProperty("--reach", `${0.36 * width}px`);
    byId("cursor").hidden = !width;
    Object.assign(byId("cursor").style, { width: `${width}px`, height: `${width}px`, background: colour ? `${colour}99` : "none" });
    swatch.hidden = !colour;
    swatch.style.background = colour ?? "";
    words.textContent = text ?? "";
  }

  own.show = () => {
    byId("tools").querySelectorAll("[data-tool]").forEach((button) => {
      button.ariaPressed = button.dataset.tool === own.name;
    });
    map.dragging[isMoving() ? "enable" : "disable"]();
    map.scrollWheelZoom[own.isDragging() ? "disable" : "enable"](); // the image must not move under a stroke
    showPrompt(tool().prompt());
    showPointer();
    onShow();
  };

  own.take = (name) => {
    if (name !== own.name) {
      const selected = tool().selected?.();
      own.drop();
      own.name = name;
      tool().take?.(selected);
    }
    own.show();
  };

  own.holdSpace = (isDown) => {
    hasSpace = isDown;
    own.show();
  };

  own.resize = (steps) => {
    byId("size").stepUp(2 * steps);
    own.show();
  };

  own.clickAtCentre = (isAway) => {
    for (const name of ["press", "release", "click"]) tool()[name]?.(map.getCenter(), isAway);
  };

  const placeOf = (event) => map.mouseEventToLatLng(event);
  const isAway = ({ shiftKey, altKey }) => shiftKey || altKey;
  const screenPoint = ({ clientX, clientY }) => L.point(clientX, clientY);

  surface.addEventListener("pointerdown", (event) => {
    if (event.target.closest(".leaflet-control")) return;
    document.activeElement.blur(); // so that the keys work
    if (!event.isPrimary) return own.drop(); // two fingers move the image
    if (event.button > 0) held = own.isDragging() ? null : { start: screenPoint(event), last: screenPoint(event) };
    else if (isMoving()) return;
    else {
      isPressed = true;
      tool().press(placeOf(event), isAway(event));
    }
    surface.setPointerCapture(event.pointerId);
  });
  surface.addEventListener("pointermove", (event) => {
    const { x, y } = map.mouseEventToContainerPoint(event);
    Object.assign(byId("pointer").style, { left: `${x}px`, top: `${y}px` });
    isOver = event.pointerType !== "touch" && !event.target.closest(".leaflet-control");
    if (held) {
      map.panBy(held.last.subtract(screenPoint(event)), { animate: false });
      held.last = screenPoint(event);
    } else if (!own.isOff) tool().move?.(placeOf(event));
    showPointer();
  });
  for (const name of ["pointerup", "pointercancel"]) {
    surface.addEventListener(name, (event) => {
      const isRightClick = event.button === 2 && held?.start.distanceTo(held.last) < 4;
      if (isPressed) tool().release?.(placeOf(event), isAway(event));
      else if (isRightClick && !own.isOff) tool().clickAway?.(placeOf(event));
      [held, isPressed] = [null, false];
    });
  }
  surface.addEventListener("pointerleave", () => {
    isOver = false;
    showPointer();
  });
  surface.addEventListener("dblclick", () => tool().doubleClick?.());
  surface.addEventListener("contextmenu", (event) => event.preventDefault());
  map.on("click", ({ latlng }) => own.isOff || tool().click?.(latlng));
  addEventListener("blur", () => own.holdSpace(false));
  byId("size").addEventListener("input", own.show);
  byId("tools").querySelectorAll("[data-tool]").forEach((button) => {
    button.onclick = () => own.take(button.dataset.tool);
  });
  return own;
}

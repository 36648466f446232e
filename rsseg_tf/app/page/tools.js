// Brush, polygon, eraser and moving: from the pointer to shapes in the image's pixels.

import { byId, complain } from "./dom.js";

const MOST_POINTS = 10000; // as the server takes them
const CLOSE = 10; // screen pixels from its first corner, at which a click ends a polygon

// `onDraft` is told whether a shape is being drawn.
// `onStroke` takes a stroke, and returns a promise for when the strokes that are shown include it.
export function drawingTools(map, classes, onDraft, onStroke) {
  const surface = byId("map");
  const own = { tool: "brush", isOff: false };
  const unsaved = new Set(); // the drafts that are shown
  let draft = null; // { shape, points, undone, entry, radius }
  let held = null; // where the pointer was, while it drags the image
  let hasSpace = false;

  const width = () => Number(byId("size").value);
  const isMoving = () => own.isOff || own.tool === "move" || hasSpace;
  own.isStroking = () => Boolean(draft?.radius);

  // The image must not move under a stroke.
  function setDraft(next) {
    draft = next;
    map.scrollWheelZoom[own.isStroking() ? "disable" : "enable"]();
    onDraft(draft !== null);
  }

  const forget = (old) => unsaved.delete(old) && old.shape.remove();

  own.drop = () => {
    forget(draft);
    setDraft(null);
  };

  // These say whether a polygon is being drawn, which then has the key to itself.
  own.undoCorner = () => {
    if (!draft) return false;
    draft.undone.push(draft.points.pop());
    draft.shape.setLatLngs(draft.points);
    if (!draft.points.length) own.drop();
    return true;
  };
  own.redoCorner = () => {
    draft?.points.push(...draft.undone.splice(-1));
    draft?.shape.setLatLngs(draft.points);
    return draft !== null;
  };

  own.take = (tool = own.tool) => {
    if (tool !== own.tool) own.drop();
    own.tool = tool;
    byId("tools").querySelectorAll("[data-tool]").forEach((button) => {
      button.ariaPressed = button.dataset.tool === tool;
    });
    map.dragging[isMoving() ? "enable" : "disable"]();
    const { style } = byId("cursor");
    style.width = style.height = `${width()}px`;
    style.background = tool === "eraser" ? "none" : `${classes.colourOf(classes.current?.id)}99`;
    if (isMoving() || tool === "polygon") byId("cursor").hidden = true;
  };

  own.holdSpace = (isDown) => {
    hasSpace = isDown;
    own.take();
  };

  own.resize = (steps) => {
    byId("size").stepUp(2 * steps);
    own.take();
  };

  own.finish = () => {
    if (!draft || (!draft.radius && draft.points.length < 3)) return;
    const ended = draft;
    const { shape, points, entry, radius } = ended;
    setDraft(null);
    shape.setLatLngs(points.length > 1 ? points : [points[0], points[0]]);
    onStroke({ class_id: entry?.id, class_name: entry?.name, radius, points: points.map(({ lng, lat }) => [lng, lat]) })
      .catch(complain)
      .finally(() => forget(ended));
  };

  function begin() {
    const entry = own.tool === "eraser" ? null : classes.current;
    if (own.tool !== "eraser" && entry === null) {
      setTimeout(() => byId("new-name").focus());
      return complain("Add a class first.");
    }
    const look = { color: entry ? classes.colourOf(entry.id) : "white", interactive: false };
    const made = own.tool === "polygon"
      ? { shape: L.polygon([], { ...look, weight: 2, fillOpacity: 0.5 }), radius: null }
      : { shape: L.polyline([], { ...look, weight: width(), opacity: 0.8, smoothFactor: 0 }), radius: width() / 2 / 2 ** map.getZoom() };
    setDraft({ ...made, entry, points: [], undone: [] });
    unsaved.add(draft);
    draft.shape.addTo(map);
  }

  function extend(event) {
    const apart = (point) => map.latLngToContainerPoint(point).distanceTo(map.mouseEventToContainerPoint(event));
    const { points, radius } = draft;
    if (!radius && points.length > 2 && apart(points[0]) < CLOSE) return own.finish();
    if (points.length && apart(points.at(-1)) < 2) return;
    points.push(map.mouseEventToLatLng(event));
    draft.undone.length = 0;
    draft.shape.setLatLngs([...points, points.at(-1)]);
    if (points.length < MOST_POINTS) return;
    own.finish();
    if (radius) begin(); // the stroke goes on as another
    if (draft) extend(event);
  }

  surface.addEventListener("pointerdown", (event) => {
    if (event.target.closest(".leaflet-control")) return;
    document.activeElement.blur(); // so that the keys work
    if (!event.isPrimary) return own.drop(); // two fingers move the image
    if (event.button > 0) held = own.isStroking() ? null : L.point(event.clientX, event.clientY);
    else if (isMoving()) return;
    else {
      if (!draft) begin();
      if (draft) extend(event);
    }
    surface.setPointerCapture(event.pointerId);
  });
  surface.addEventListener("pointermove", (event) => {
    const { x, y } = map.mouseEventToContainerPoint(event);
    Object.assign(byId("cursor").style, { left: `${x}px`, top: `${y}px` });
    byId("cursor").hidden = isMoving() || own.tool === "polygon" || event.pointerType === "touch";
    if (held) {
      const now = L.point(event.clientX, event.clientY);
      map.panBy(held.subtract(now), { animate: false });
      held = now;
    } else if (draft?.radius) extend(event);
    else if (draft) draft.shape.setLatLngs([...draft.points, map.mouseEventToLatLng(event)]);
  });
  for (const name of ["pointerup", "pointercancel"]) {
    surface.addEventListener(name, () => {
      held = null;
      if (draft?.radius) own.finish();
    });
  }
  surface.addEventListener("pointerleave", () => (byId("cursor").hidden = true));
  // If its first click has closed a polygon, its second has begun another.
  surface.addEventListener("dblclick", () => (draft?.points.length === 1 ? own.drop() : own.finish()));
  map.on("zoomend", () => unsaved.forEach(({ shape, radius }) =>
    radius && shape.setStyle({ weight: 2 * radius * 2 ** map.getZoom() })));
  surface.addEventListener("contextmenu", (event) => event.preventDefault());
  addEventListener("blur", () => own.holdSpace(false));
  byId("size").addEventListener("input", () => own.take());
  byId("tools").querySelectorAll("[data-tool]").forEach((button) => {
    button.onclick = () => own.take(button.dataset.tool);
  });
  own.take();
  return own;
}

// The brush, the eraser and the polygon.

import { byId } from "./dom.js";
import { lookOf, xyOf } from "./shapes.js";

const MOST_POINTS = 10000; // as the server takes them
const CLOSE = 10; // screen pixels from its first corner, at which a click ends a polygon

const apart = (map, a, b) => map.latLngToContainerPoint(a).distanceTo(map.latLngToContainerPoint(b));
const strokeOf = ({ entry, points, radius }) => ({ class_id: entry?.id, class_name: entry?.name, radius, points: points.map(xyOf) });

// `save` takes a route, an edit and the shape that stands for it until the file has it.
export function brushTool({ map, classes, save, tools }, erases) {
  let draft = null; // { shape, points, entry, radius }
  const width = () => Number(byId("size").value);

  function press(place) {
    const entry = erases ? null : classes.required();
    if (!erases && !entry) return;
    const radius = width() / 2 / 2 ** map.getZoom();
    const look = { color: entry ? classes.colourOf(entry.id) : "white", weight: width(), opacity: 0.8 };
    const shape = L.polyline([place, place], { ...look, interactive: false, smoothFactor: 0 }).addTo(map);
    const fit = () => shape.setStyle({ weight: 2 * radius * 2 ** map.getZoom() });
    map.on("zoomend", fit);
    shape.on("remove", () => map.off("zoomend", fit));
    draft = { shape, points: [place], entry, radius };
    tools.show();
  }

  function move(place) {
    if (!draft || apart(map, draft.points.at(-1), place) < 2) return;
    draft.points.push(place);
    draft.shape.setLatLngs(draft.points);
    if (draft.points.length < MOST_POINTS) return;
    release();
    press(place); // the stroke goes on as another
  }

  function release() {
    if (draft) save("paint", strokeOf(draft), draft.shape);
    draft = null;
    tools.show();
  }

  return {
    press, move, release,
    drop() {
      draft?.shape.remove();
      draft = null;
      tools.show();
    },
    isDrafting: () => draft !== null,
    isDragging: () => draft !== null,
    badge: () => ({ ...(erases ? { text: "Erase" } : classes.badge()), width: width() }),
    prompt: () => ({
      text: erases ? "Drag over strokes to erase them." : `Paint short strokes that stay inside ${classes.current ? classes.quoted() : "their class"}.`,
      hasSize: true,
    }),
  };
}

export function polygonTool({ map, classes, save, tools }) {
  let draft = null; // { shape, points, undone, entry }

  function drop() {
    draft?.shape.remove();
    draft = null;
    tools.show();
  }

  function confirm() {
    if (!draft || draft.points.length < 3) return;
    save("paint", strokeOf(draft), draft.shape.setLatLngs(draft.points));
    draft = null;
    tools.show();
  }

  function press(place) {
    if (!draft) {
      const entry = classes.required();
      if (!entry) return;
      draft = { shape: L.polygon([], lookOf("draft", classes.colourOf(entry.id))).addTo(map), points: [], undone: [], entry };
    }
    const { points } = draft;
    if (points.length > 2 && apart(map, points[0], place) < CLOSE) return confirm();
    if (points.length && apart(map, points.at(-1), place) < 2) return;
    points.push(place);
    draft.undone.length = 0;
    draft.shape.setLatLngs([...points, place]);
    if (points.length >= MOST_POINTS) confirm();
    tools.show();
  }

  return {
    press, drop, confirm,
    move: (place) => draft?.shape.setLatLngs([...draft.points, place]),
    // If its first click has closed a polygon, its second has begun another.
    doubleClick: () => (draft?.points.length === 1 ? drop() : confirm()),
    undo() {
      if (!draft) return false;
      draft.undone.push(draft.points.pop());
      draft.shape.setLatLngs(draft.points);
      if (!draft.points.length) drop();
      return true;
    },
    redo() {
      draft?.points.push(...draft.undone.splice(-1));
      draft?.shape.setLatLngs(draft.points);
      return draft !== null;
    },
    isDrafting: () => draft !== null,
    badge: classes.badge,
    prompt: () => (draft ? {
      text: "Click the next corner. A double click ends the polygon.",
      actions: [
        { label: "Accept", key: "Enter", sign: "accept", run: confirm },
        { label: "Discard", key: "Esc", sign: "reject", run: drop },
      ],
    } : { text: classes.current?.objects ? `Click the corners of one whole ${classes.quoted()}.` : "Click the corners of a polygon." }),
  };
}

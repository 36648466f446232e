// The finish tool: an area in which every object is outlined, so that its labels are complete.

import { complain, counted } from "./dom.js";
import { ask, coalesced } from "./server.js";
import { boxOf, dragBox, lookOf, polygonOf } from "./shapes.js";

const MOST_BYTES = 800000; // of the objects in one edit, which the server limits

const fits = (found) => found.is_all && JSON.stringify(found.objects).length < MOST_BYTES;

export function finishTool({ map, classes, objects, overlay, save, tools }) {
  const layer = L.layerGroup().addTo(map);
  let dragged = null;
  let corner = null; // the first of two clicks, which do what a drag does
  let draft = null; // { bounds, found }: the server's word on the objects there

  const names = () => classes.all.filter((entry) => entry.objects).map((entry) => classes.quoted(entry)).join(" and ");
  const isSettled = () => draft?.found?.is_current && draft.found.is_searched && fits(draft.found);

  function draw() {
    layer.clearLayers();
    if (draft) layer.addLayer(L.rectangle(draft.bounds, lookOf("finished")));
    draft?.found?.objects.forEach(({ rings }) => layer.addLayer(polygonOf(rings, lookOf("draft"))));
    tools.show();
  }

  const fetchObjects = coalesced(async () => {
    const own = draft;
    if (own) own.found = await ask("objects", boxOf(own.bounds)).catch(complain);
    if (own) draw();
  });

  function drop() {
    dragged?.end();
    dragged = corner = draft = null;
    draw();
  }

  // What is accepted is what is shown.
  function confirm() {
    if (!isSettled()) return;
    const { bounds, found } = draft;
    const area = L.rectangle(bounds, lookOf("finished")).addTo(map);
    const accepted = found.objects.map(({ class_id, rings }) => ({ role: "accepted", class_id, class_name: classes.withId(class_id)?.name, rings }));
    const saved = save("shapes", { shapes: [...accepted, { role: "finished", rings: area.toGeoJSON().geometry.coordinates }] }, area);
    objects.withhold(found.objects.map(({ id }) => id), saved);
    drop();
  }

  function prompt() {
    const discard = { label: "Discard", key: "Esc", sign: "reject", run: drop };
    if (!names()) return { text: "A finished area is for training on single objects. Switch on Objects beside a class first." };
    if (!draft) return { text: `Drag a box over an area in which every ${names()} has a right outline, and nothing else has one. Its labels then count as complete, so a network can be trained on it.` };
    if (!isSettled()) {
      const waits = !draft.found || (fits(draft.found) && overlay.isWhole);
      return { text: waits ? "Keep this area in view until it is searched for objects…" : "This area is too large to check at once. Zoom in, and finish it in parts.", actions: [discard] };
    }
    const count = draft.found.objects.length;
    return {
      text: `${count ? `This accepts the ${counted(count, "object")} in blue. ` : ""}All ground here without an outline is then trained as background.`,
      actions: [{ label: "Mark as finished", key: "Enter", sign: "finish", run: confirm }, discard],
    };
  }

  return {
    drop, confirm, prompt,
    update: fetchObjects,
    press(place) {
      if (!names()) return complain(prompt().text);
      draft = null;
      dragged ??= dragBox(map, place, lookOf("finished"));
      draw();
    },
    move: (place) => dragged?.reach(place),
    release(place) {
      if (!dragged) return;
      dragged.reach(place);
      const bounds = dragged.end();
      corner = bounds || corner ? null : place;
      dragged = corner && dragBox(map, corner, lookOf("finished"));
      draft = bounds && { bounds };
      draw();
      fetchObjects();
    },
    undo() {
      const had = Boolean(draft || dragged);
      drop();
      return had;
    },
    needsGround: () => true,
    isDrafting: () => Boolean(draft || dragged),
    isDragging: () => Boolean(dragged && !corner),
    badge: () => ({ text: "Finished area" }),
  };
}

// The objects that the model has found in the view, and that the user has not answered.

import { byId, report } from "./dom.js";
import { Gone, ask, coalesced } from "./server.js";
import { boxOf, isInside, lookOf, polygonOf } from "./shapes.js";

export function objectLayer(map, colourOf, onChange) {
  const layer = L.layerGroup().addTo(map);
  const drawn = new Map(); // { object, shape } by id
  const answered = new Map(); // whether the answer is saved, by the ids of objects that may still come back
  const own = { layer, isOn: false, isAll: true };
  const look = ({ class_id }) => lookOf("found", colourOf(class_id));

  function draw(objects) {
    const wanted = new Map(objects.filter(({ id }) => !answered.has(id)).map((object) => [object.id, object]));
    for (const [id, { shape, object }] of drawn) {
      if (wanted.get(id)?.class_id !== object.class_id && drawn.delete(id)) layer.removeLayer(shape);
    }
    for (const [id, object] of wanted) {
      if (!drawn.has(id)) drawn.set(id, { object, shape: polygonOf(object.rings, look(object)).addTo(layer).bringToBack() });
    }
    byId("legend-found").hidden = !drawn.size;
  }

  const update = coalesced(async () => {
    const saved = [...answered.keys()].filter((id) => answered.get(id));
    const found = own.isOn ? await ask("objects", boxOf(map.getBounds())) : { objects: [], is_all: true, is_current: true };
    if (found.is_current) saved.forEach((id) => answered.delete(id));
    own.isAll = found.is_all;
    draw(found.objects);
    onChange();
  });

  own.refresh = () => update().then(() => report("objects"), (error) => error instanceof Gone || report("objects", error.message));
  own.restyle = () => drawn.forEach(({ object, shape }) => shape.setStyle(look(object)));

  // These are gone at once, though the model takes a moment to follow.
  own.withhold = async (ids, saved) => {
    ids.forEach((id) => answered.set(id, false));
    draw([...drawn.values()].map(({ object }) => object));
    await saved;
    ids.forEach((id) => answered.set(id, true));
    own.refresh();
  };

  own.at = (place) => {
    const found = [...drawn.values()].find(({ object, shape }) => shape.getBounds().contains(place) && isInside(object.rings, place));
    return found && { ...found.object, role: "found" };
  };

  map.on("moveend", () => own.refresh());
  return own;
}

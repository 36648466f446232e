// The strokes as the file has them. Only those that have changed are fetched and drawn again.

import { ask, coalesced } from "./server.js";

export function strokeLayer(map, colourOf) {
  const drawn = new Map(); // by serial number
  let newest = 0;
  const style = (feature) =>
    ({ color: "white", weight: 1.2, fillColor: colourOf(feature.properties.class_id), fillOpacity: 0.9 });
  const layer = L.geoJSON(null, {
    style, interactive: false, smoothFactor: 0.3,
    pointToLayer: (_, place) => L.circleMarker(place, { radius: 5 }),
    onEachFeature: ({ id }, shape) => drawn.set(id, shape),
  }).addTo(map);
  return {
    layer,
    restyle: () => layer.setStyle(style),
    reload: coalesced(async () => {
      const { serials, features } = await ask("strokes", { serial: newest });
      const present = new Set(serials);
      for (const [serial, shape] of drawn) {
        if (!present.has(serial) && drawn.delete(serial)) layer.removeLayer(shape);
      }
      layer.addData(features);
      newest = features.reduce((most, { id }) => Math.max(most, id), newest);
    }),
  };
}

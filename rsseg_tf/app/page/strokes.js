// The shapes as the file has them. Only those that have changed are fetched and drawn again.

import { byId } from "./dom.js";
import { ask, coalesced } from "./server.js";
import { isInside, lookOf, sideOf } from "./shapes.js";

const ringsOf = ({ type, coordinates }) => ({ Polygon: () => coordinates, MultiPolygon: () => coordinates.flat() })[type]?.() ?? [];

export function strokeLayer(map, colourOf) {
  const drawn = new Map(); // by serial number
  let newest = 0;
  const style = ({ properties }) => lookOf(properties.role, colourOf(properties.class_id));
  const layer = L.geoJSON(null, {
    style, interactive: false, smoothFactor: 0.3,
    pointToLayer: (_, place) => L.circleMarker(place, { radius: 5 }),
    onEachFeature: ({ id }, shape) => drawn.set(id, shape),
  }).addTo(map);
  const withRole = (...roles) => [...drawn.values()].filter(({ feature }) => roles.includes(feature.properties.role));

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
      byId("legend-own").hidden = !withRole("outline", "accepted").length;
      for (const role of ["rejected", "finished"]) byId(`legend-${role}`).hidden = !withRole(role).length;
    }),
    // The newest polygon at a place that has one of some roles.
    at(place, roles) {
      const isThere = (shape) => shape.getBounds?.().contains(place) && isInside(ringsOf(shape.feature.geometry), place);
      const feature = withRole(...roles).findLast(isThere)?.feature;
      return feature && { ...feature.properties, rings: ringsOf(feature.geometry) };
    },
    // The median of the longer sides of a class's outlines, if it has any.
    usualSide(classId) {
      const own = withRole("outline").filter(({ feature }) => feature.properties.class_id === classId);
      return own.map((shape) => sideOf(shape.getBounds())).sort((a, b) => a - b)[own.length >> 1];
    },
  };
}

// How shapes look on the image. Each line has a dark casing, so it shows on snow as on shadow.

export const CasedCanvas = L.Canvas.extend({
  _fillStroke(context, layer) {
    const { casing, weight } = layer.options;
    if (casing) {
      context.setLineDash([]);
      Object.assign(context, { globalAlpha: 0.8, strokeStyle: "black", lineWidth: weight + casing, lineJoin: "round" });
      context.stroke();
    }
    L.Canvas.prototype._fillStroke.call(this, context, layer);
  },
});

const LOOKS = {
  spot: { color: "white", weight: 1.2, casing: 1.6, fillOpacity: 0.9 },
  outline: { color: "white", weight: 2, fillOpacity: 0.35 },
  accepted: { color: "white", weight: 2, fillOpacity: 0.35 },
  found: { color: "#ffe600", weight: 1.8, fillOpacity: 0.12 },
  rejected: { color: "#ff9d9d", weight: 1.6, casing: 1.2, dashArray: "1 4", fillOpacity: 0 },
  finished: { color: "#7dffa8", weight: 2.5, dashArray: "9 7", fillOpacity: 0 },
  draft: { color: "#5fd4ff", weight: 3, casing: 3, fillOpacity: 0.2 },
  frame: { color: "white", weight: 1.2, casing: 1.6, dashArray: "5 5", fillOpacity: 0 },
};

export const lookOf = (kind, fillColor = "white") => ({ casing: 2.2, interactive: false, fillColor, ...LOOKS[kind] });

// The server's coordinates are columns and rows.
export const xyOf = ({ lng, lat }) => [lng, lat];
export const placeOf = ([x, y]) => L.latLng(y, x);
export const polygonOf = (rings, look) => L.polygon(rings.map((ring) => ring.map(placeOf)), { smoothFactor: 0.3, ...look });

export const sideOf = (bounds) => Math.max(bounds.getEast() - bounds.getWest(), bounds.getNorth() - bounds.getSouth());
export const boxOf = (bounds) => ({ top: bounds.getSouth(), left: bounds.getWest(), bottom: bounds.getNorth(), right: bounds.getEast() });

// Whether a place is inside a polygon's rings: a ray from it crosses them an odd number of times.
export function isInside(rings, { lng: x, lat: y }) {
  const crosses = ([ax, ay], [bx, by]) => ay > y !== by > y && x < ax + ((y - ay) * (bx - ax)) / (by - ay);
  return rings.flatMap((ring) => ring.filter((corner, at) => crosses(corner, ring.at(at - 1)))).length % 2 === 1;
}

// A box that follows a drag. `end` returns its bounds, or null after a mere click.
export function dragBox(map, start, look) {
  const shape = L.rectangle([start, start], look).addTo(map);
  return {
    reach: (place) => shape.setBounds([start, place]),
    end() {
      const [a, b] = [shape.getBounds().getSouthWest(), shape.getBounds().getNorthEast()];
      shape.remove();
      return Math.min(b.lat - a.lat, b.lng - a.lng) * 2 ** map.getZoom() < 5 ? null : shape.getBounds();
    },
  };
}

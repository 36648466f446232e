// The image to pan and zoom over. Leaflet's latitude is the row, and its longitude the column.

import { byId, complain, element } from "./dom.js";
import { Gone, get } from "./server.js";
import { CasedCanvas, lookOf } from "./shapes.js";

const AT_ONCE = 3; // a browser has six connections, and a stroke must never wait for one

export const boundsOf = ([top, left, bottom, right]) => L.latLngBounds([top, left], [bottom, right]);

function tileLayer(about, bands, onBusy) {
  const waiting = [];
  let running = 0;

  async function load(job) {
    const { tile, coords, done } = job;
    const [red, green, blue] = bands();
    const response = await get("tile", { red, green, blue, level: -coords.z, row: coords.y, column: coords.x });
    if (response.status === 202) return waiting.push(job); // a part of it is done
    tile.getContext("2d").drawImage(await createImageBitmap(await response.blob()), 0, 0);
    if (tile.isConnected) done(null, tile);
  }

  const again = (job) => setTimeout(() => {
    waiting.push(job);
    advance();
  }, 2000);

  function advance() {
    while (running < AT_ONCE && waiting.length) {
      const job = waiting.shift();
      if (!job.tile.isConnected) continue;
      running += 1;
      load(job)
        .catch((error) => (error instanceof Gone ? again(job) : complain(error)))
        .finally(() => {
          running -= 1;
          advance();
        });
    }
    onBusy(running > 0);
  }

  const Tiles = L.GridLayer.extend({
    createTile(coords, done) {
      const tile = element("canvas", { width: about.tile, height: about.tile });
      waiting.push({ tile, coords, done });
      setTimeout(advance);
      return tile;
    },
    // Leaflet takes the nearest level, which is blurred half of the time.
    _clampZoom: (zoom) => Math.max(1 - about.levels, Math.min(0, Math.ceil(zoom))),
  });
  const bounds = boundsOf([0, 0, about.height, about.width]);
  return new Tiles({ tileSize: about.tile, bounds, minZoom: -30, updateWhenZooming: false });
}

function scaleBar(about) {
  const inPixels = {
    _updateMetric(most) {
      const length = this._getRoundNum(most);
      this._updateScale(this._mScale, `${length} px`, length / most);
    },
  };
  const belowOne = { _getRoundNum: (most) => {
    const unit = 10 ** Math.floor(Math.log10(most));
    return Number((unit * [5, 2, 1].find((own) => own * unit <= most * 1.000001)).toPrecision(1));
  } };
  const Bar = L.Control.Scale.extend({ ...belowOne, ...(about.pixel_sides ? {} : inPixels) });
  return new Bar({ imperial: false, maxWidth: 140 });
}

export function openImage(about, onBusy) {
  const [down, across] = about.pixel_sides ?? [1, 1];
  const crs = L.extend({}, L.CRS.Simple, {
    transformation: new L.Transformation(1, 0, 1, 0),
    distance: (a, b) => Math.hypot((a.lat - b.lat) * down, (a.lng - b.lng) * across),
  });
  const map = L.map("map", {
    crs, minZoom: -about.levels, maxZoom: 5, zoomSnap: 0.125, zoomDelta: 1, wheelPxPerZoomLevel: 60,
    attributionControl: false, doubleClickZoom: false, boxZoom: false, renderer: new CasedCanvas(),
    maxBounds: boundsOf([0, 0, about.height, about.width]).pad(1),
  });
  map.fitBounds(boundsOf(about.start));
  new ResizeObserver(() => map.invalidateSize()).observe(byId("map"));
  scaleBar(about).addTo(map);

  const choices = [...byId("band-choice").querySelectorAll("select")];
  choices.forEach((choice, at) => {
    choice.append(...about.bands.map((name, value) => element("option", { value }, name)));
    choice.value = about.usual_bands[at];
  });
  const tiles = tileLayer(about, () => choices.map((choice) => choice.value), onBusy).addTo(map);
  byId("band-choice").addEventListener("change", () => tiles.redraw());
  const fitTiles = () => {
    tiles.getContainer().classList.toggle("coarse", map.getZoom() > 2.5);
    byId("map").style.setProperty("--bleed", `${0.6 / 2 ** Math.max(0, map.getZoom())}px`);
  };
  map.on("zoomend", fitTiles);
  fitTiles();
  if (about.area) L.geoJSON(about.area, lookOf("frame")).addTo(map);
  return map;
}

// A ring that hides nothing of the place it marks.
export function ring(map) {
  const look = { radius: 16, fill: false, interactive: false };
  const parts = [
    L.circleMarker([0, 0], { ...look, color: "black", weight: 5 }),
    L.circleMarker([0, 0], { ...look, color: "#ffe600", weight: 2.5 }),
    L.circleMarker([0, 0], { radius: 2, color: "black", weight: 1, fillColor: "#ffe600", fillOpacity: 1 }),
  ];
  return {
    show({ x, y }, zoom) {
      map.setView([y, x], zoom, { animate: false });
      parts.forEach((part) => part.setLatLng([y, x]).addTo(map).bringToFront());
    },
    hide: () => parts.forEach((part) => part.remove()),
  };
}

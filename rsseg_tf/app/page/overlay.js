// The model's map of the view, or its doubt, over the image.

import { byId, report } from "./dom.js";
import { boundsOf } from "./image.js";
import { Gone, coalesced, get } from "./server.js";
import { boxOf } from "./shapes.js";

export function mapOverlay(map, onChange) {
  const pane = map.createPane("answer");
  pane.style.zIndex = 300; // over the image, under the strokes
  let [picture, showsDoubt] = [null, false];
  const is = (id) => byId(id).ariaPressed === "true";
  const own = { isWhole: true, isBusy: false, isWithheld: false, isFaded: false };

  const update = coalesced(async () => {
    if (own.isWithheld) return;
    const doubt = is("doubt");
    const response = await get("overlay", { ...boxOf(map.getBounds()), doubt });
    const old = picture;
    picture = null;
    own.isWhole = true;
    if (response.status === 200) {
      const { bounds, whole } = JSON.parse(response.headers.get("x-overlay"));
      const image = Object.assign(new Image(), { src: URL.createObjectURL(await response.blob()) });
      await image.decode();
      picture = L.imageOverlay(image, boundsOf(bounds), { pane, className: "map-picture" }).addTo(map);
      own.isWhole = whole;
    }
    if (old) URL.revokeObjectURL(old.getElement().src);
    old?.remove();
    showsDoubt = doubt && picture !== null;
    own.paint();
  });

  own.refresh = async () => {
    own.isBusy = true;
    onChange();
    await update().then(() => report("overlay"), (error) => error instanceof Gone || report("overlay", error.message));
    own.isBusy = false;
    onChange();
  };

  own.paint = () => {
    pane.style.opacity = (byId("opacity").value / 100) * (showsDoubt ? 1.4 : 1) * (own.isFaded ? 0.15 : 1);
    pane.hidden = is("hide") || own.isWithheld;
    byId("legend-doubt").hidden = pane.hidden || !showsDoubt;
  };

  for (const id of ["hide", "doubt"]) {
    byId(id).addEventListener("click", () => {
      byId(id).ariaPressed = !is(id);
      if (id === "doubt") byId("hide").ariaPressed = false;
      own.paint();
      if (id === "doubt") own.refresh();
    });
  }
  byId("opacity").addEventListener("input", own.paint);
  map.on("moveend", () => own.refresh());
  own.paint();
  return own;
}

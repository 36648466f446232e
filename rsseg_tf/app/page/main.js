// The page: it joins the parts, and follows the server's state.

import { mapCheck } from "./check.js";
import { classList } from "./classes.js";
import { byId, complain, guarded, report } from "./dom.js";
import { editQueue } from "./edits.js";
import { boundsOf, openImage, ring } from "./image.js";
import { listenToKeys } from "./keys.js";
import { mapOverlay } from "./overlay.js";
import { showPanel, showStatus, showStops } from "./panel.js";
import { ask, pause, tell } from "./server.js";
import { strokeLayer } from "./strokes.js";
import { drawingTools } from "./tools.js";

const about = await ask("about");
byId("image-name").textContent = about.name;
document.title = `${about.name} – rsseg-tf label`;
byId("files").textContent = `Each stroke is saved at once in ${about.samples}, and the results go to ${about.run}.`;

let state = null;
let isLoading = false;
let suggestion = null; // the words on the place that was jumped to
let isSuggesting = false;
let isUntouched = true;
const visited = [];
const closeUp = 1.5 - Math.log2(about.shrink); // a zoom at which one can tell what a spot is

const map = openImage(about, (isBusy) => {
  isLoading = isBusy;
  show();
});
const marker = ring(map);
const overlay = mapOverlay(map, show);
const edits = editQueue(about.id);
const classes = classList(edits.send, (isChosen) => {
  tools.take(isChosen && ["eraser", "move"].includes(tools.tool) ? "brush" : tools.tool);
  if (!isChosen) strokes.restyle();
  show();
});
const strokes = strokeLayer(map, classes.colourOf);
const tools = drawingTools(map, classes, edits.drafting, async (stroke) => {
  forgetPlace();
  await edits.send("paint", stroke);
  await strokes.reload().catch(() => {}); // the loop below tries again
});
const check = mapCheck(marker, closeUp + 0.5, classes, edits, (isOn) => {
  overlay.isWithheld = tools.isOff = isOn;
  suggestion = null;
  tools.drop();
  tools.take();
  overlay.paint();
  overlay.refresh();
  if (isOn) strokes.layer.remove();
  else strokes.layer.addTo(map);
});

function show() {
  if (!state) return;
  showPanel(state, about, classes.current?.name, suggestion);
  showStops(state.stops, guarded((code) => tell("silence", { code })));
  if (isSuggesting) showStatus("looking for the next place", null, true);
  else if (state.doing && !check.isOn) showStatus(state.doing.label, state.doing.share, true);
  else if (overlay.isBusy && state.has_map) showStatus("updating the map", null, true);
  else if (isLoading) showStatus("reading the image", null, true);
  else showStatus(overlay.isWhole || check.isOn ? null : "zoom in to see the map everywhere");
}

function forgetPlace() {
  marker.hide();
  suggestion = null;
}

byId("next").onclick = guarded(async () => {
  if (isSuggesting) return;
  isSuggesting = true;
  show();
  const places = await ask("suggestions").finally(() => (isSuggesting = false));
  const isNew = ({ x, y }) => visited.every((seen) => Math.hypot(seen.x - x, seen.y - y) > 16 * about.shrink);
  if (!places.some(isNew)) visited.length = 0;
  const place = places.find(isNew);
  if (!place) return complain("There is no place left to suggest.");
  if (tools.isStroking() || check.isOn) return show(); // a jump would bend the stroke
  visited.push(place);
  marker.show(place, Math.max(map.getZoom(), closeUp - 0.5));
  suggestion = `The model wavers between “${place.guesses[0]}” and “${place.guesses[1]}” in the ring. Paint what is there.`;
  show();
});
byId("map-all").onclick = guarded(() => edits.idle.then(() => tell("map")));
byId("cancel").onclick = guarded(() => tell("cancel"));
const undo = (byId("undo").onclick = () => tools.undoCorner() || edits.undo());
const redo = (byId("redo").onclick = () => tools.redoCorner() || edits.redo());
listenToKeys({ tools, classes, check, undo, redo });
for (const name of ["pointerdown", "wheel"]) byId("map").addEventListener(name, () => (isUntouched = false), true);

// Only the survey tells where a mostly empty image has data.
async function moveToData() {
  const { start } = await ask("about");
  if (isUntouched && `${start}` !== `${about.start}`) map.fitBounds(boundsOf(start), { animate: false });
}

for (let before = {}; ; ) {
  try {
    state = await ask("state", { tag: before.tag ?? "" });
    report("server", state.fault);
    classes.update(state.classes);
    show();
    if (state.check_points && state.check_points !== before.check_points) byId("count").value = state.check_points;
    if (state.samples !== before.samples) await strokes.reload();
    if (state.surveyed && !before.surveyed) await moveToData();
    if (state.shown !== before.shown || state.mapped !== before.mapped) overlay.refresh();
    before = state;
  } catch (error) {
    report("server", error.message);
    before = { surveyed: before.surveyed, check_points: before.check_points };
    await pause(1000);
  }
}

// The page: it joins the parts, and follows the server's state.

import { mapCheck } from "./check.js";
import { classList } from "./classes.js";
import { byId, complain, guarded, report, showText } from "./dom.js";
import { editQueue } from "./edits.js";
import { finishTool } from "./finish.js";
import { addIcons } from "./icons.js";
import { boundsOf, openImage, ring } from "./image.js";
import { listenToKeys } from "./keys.js";
import { objectLayer } from "./objects.js";
import { outlineTool } from "./outline.js";
import { mapOverlay } from "./overlay.js";
import { brushTool, polygonTool } from "./paint.js";
import { showPanel, showStatus, showStops } from "./panel.js";
import { selectTool } from "./select.js";
import { ask, pause, tell } from "./server.js";
import { strokeLayer } from "./strokes.js";
import { toolbox } from "./tools.js";

addIcons();
const about = await ask("about");
byId("image-name").textContent = byId("image-name").title = about.name;
document.title = `${about.name} – rsseg-tf label`;
byId("files").textContent = `Each stroke is saved at once in “${about.samples}”, and the results go to the folder “${about.run}”.`;

let state = null;
let isLoading = false;
let suggestion = null; // the words on the place that was jumped to
let isSuggesting = false;
let isUntouched = true;
let isWelcomed = false;
const visited = [];
const closeUp = 1.5 - Math.log2(about.shrink); // a zoom at which one can tell what a spot is

const map = openImage(about, (isBusy) => {
  isLoading = isBusy;
  show();
});
const marker = ring(map);
const overlay = mapOverlay(map, show);
const edits = editQueue(about.id);
const classes = classList(edits, (isChosen) => {
  if (isChosen && !["outline", "polygon"].includes(tools.name)) tools.take("brush");
  if (!isChosen) [strokes, objects].forEach((layer) => layer.restyle());
  tools.update();
  show();
});
const strokes = strokeLayer(map, classes.colourOf);
const objects = objectLayer(map, classes.colourOf, show);
const tools = toolbox(map, (own) => {
  const parts = { map, classes, strokes, objects, overlay, save, tools: own, outliner: () => state?.outliner ?? {} };
  return {
    outline: outlineTool(parts), brush: brushTool(parts, false), polygon: polygonTool(parts), eraser: brushTool(parts, true),
    select: selectTool(parts), finish: finishTool(parts),
    move: { pans: true, prompt: () => ({ text: "Drag to move the image. With any tool, the wheel zooms, and Space or the right button moves." }) },
  };
}, () => {
  edits.drafting(Boolean(tools.isDrafting()));
  overlay.isFaded = tools.needsGround();
  overlay.paint();
  showState();
});
const check = mapCheck(marker, closeUp + 0.5, classes, edits, (isOn) => {
  overlay.isWithheld = tools.isOff = isOn;
  suggestion = null;
  tools.drop();
  overlay.paint();
  overlay.refresh();
  for (const { layer } of [strokes, objects]) map[isOn ? "removeLayer" : "addLayer"](layer);
});

// `standIn` is shown until the file's own shapes include the edit. This never fails.
async function save(route, edit, standIn) {
  marker.hide();
  suggestion = null;
  await edits.send(route, edit).catch(complain);
  await strokes.reload().catch(() => {}); // the loop below tries again
  standIn?.remove();
}

function show() {
  if (state) tools.show(); // which shows the state too
}

function showState() {
  if (!state) return;
  showPanel(state, about, classes.current, suggestion);
  showStops(state.stops, guarded((code) => tell("silence", { code })));
  isWelcomed ||= state.classes.length > 0;
  byId("welcome").hidden = isWelcomed || state.stops.length > 0;
  const isOutlining = tools.name === "outline" && !check.isOn;
  byId("no-outliner").hidden = !isOutlining || !state.outliner.problem;
  showText(byId("no-outliner").querySelector("p"), state.outliner.problem ?? "");
  const doing = isOutlining ? state.outliner.doing ?? state.doing : state.doing ?? (state.objects && state.outliner.doing);
  if (isSuggesting) showStatus("looking for the next place", null, true);
  else if (doing && !check.isOn) showStatus(doing.label, doing.share, true);
  else if (overlay.isBusy && state.has_map) showStatus("updating the map", null, true);
  else if (isLoading) showStatus("reading the image", null, true);
  else if (check.isOn || (overlay.isWhole && objects.isAll)) showStatus(null);
  else showStatus(`zoom in to see ${overlay.isWhole ? "all objects" : "the map everywhere"}`);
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
  if (tools.isDragging() || check.isOn) return show(); // a jump would bend the stroke
  visited.push(place);
  if (["select", "finish"].includes(tools.name)) tools.take("brush");
  marker.show(place, Math.max(map.getZoom(), closeUp - 0.5));
  suggestion = `The model wavers between “${place.guesses[0]}” and “${place.guesses[1]}” in the ring. Paint what is there.`;
  show();
});
byId("ask").addEventListener("click", () => {
  marker.hide();
  suggestion = null;
});
byId("help").onclick = () => byId("keys").showModal();
byId("welcome").querySelector("button").onclick = () => {
  isWelcomed = true;
  show();
  byId("new-name").focus();
};
byId("no-outliner").querySelector("button").onclick = guarded(() => tell("outline/again"));
byId("dataset").querySelector("button").onclick = () => marker.show(state.dataset.place, Math.max(map.getZoom(), closeUp - 0.5));
byId("map-all").onclick = guarded(() => edits.idle.then(() => tell("map")));
byId("cancel").onclick = guarded(() => tell("cancel"));
const undo = (byId("undo").onclick = () => tools.undo() || edits.undo());
const redo = (byId("redo").onclick = () => tools.redo() || edits.redo());
listenToKeys({ tools, classes, check, undo, redo });
for (const name of ["pointerdown", "wheel"]) byId("map").addEventListener(name, () => (isUntouched = false), true);
tools.show();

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
    objects.isOn = Boolean(state.objects);
    show();
    if (state.check_points && state.check_points !== before.check_points) byId("count").value = state.check_points;
    if (state.samples !== before.samples) await strokes.reload();
    if (state.surveyed && !before.surveyed) await moveToData();
    if (state.shown !== before.shown || state.mapped !== before.mapped) overlay.refresh();
    if (JSON.stringify(state.objects) !== JSON.stringify(before.objects)) objects.refresh().then(tools.update);
    before = state;
  } catch (error) {
    report("server", error.message);
    before = { surveyed: before.surveyed, check_points: before.check_points };
    await pause(1000);
  }
}

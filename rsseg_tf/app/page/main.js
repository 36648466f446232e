// The page: it joins the parts, and follows the server's state.

import { mapCheck } from "./check.js";
import { classList } from "./classes.js";
import { byId, complain, guarded } from "./dom.js";
import { editQueue, strokeLayer } from "./edits.js";
import { openImage, ring } from "./image.js";
import { mapOverlay } from "./overlay.js";
import { showPanel, showStatus } from "./panel.js";
import { ask, pause, tell } from "./server.js";
import { drawingTools } from "./tools.js";

const about = await ask("about");
byId("image-name").textContent = about.name;
document.title = `${about.name} – rsseg-tf label`;
byId("files").textContent = `Each stroke is saved at once in ${about.samples}, and the results go to ${about.run}.`;

let state = null;
let isLoading = false;
let suggestion = null; // the words on the place that was jumped to
let isSuggesting = false;
const visited = [];
const closeUp = 1.5 - Math.log2(about.shrink); // a zoom at which one can tell what a spot is

const map = openImage(about, (isBusy) => {
  isLoading = isBusy;
  show();
});
const marker = ring(map);
const overlay = mapOverlay(map, show);
const edits = editQueue();
const classes = classList(edits.send, (isChosen) => {
  tools.take(isChosen && ["eraser", "move"].includes(tools.tool) ? "brush" : tools.tool);
  strokes.restyle();
  show();
});
const strokes = strokeLayer(map, classes.colourOf);
const tools = drawingTools(map, classes, async (stroke) => {
  forgetPlace();
  await edits.paint(stroke);
  await strokes.reload();
});
const check = mapCheck(marker, closeUp + 0.5, classes, edits.send, (isOn) => {
  overlay.isWithheld = tools.isOff = isOn;
  suggestion = null;
  tools.take();
  overlay.paint();
  overlay.refresh();
  if (isOn) strokes.layer.remove();
  else strokes.layer.addTo(map);
});

function show() {
  if (!state) return;
  showPanel(state, about, classes.current, suggestion);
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
  visited.push(place);
  marker.show(place, Math.max(map.getZoom(), closeUp - 0.5));
  suggestion = `The model wavers between “${place.guesses[0]}” and “${place.guesses[1]}” in the ring. Paint what is there.`;
  show();
});
byId("map-all").onclick = guarded(() => edits.send("map"));
byId("cancel").onclick = guarded(() => tell("cancel"));

const click = (id) => () => byId(id).click();
const PAINTING_KEYS = {
  b: () => tools.take("brush"), p: () => tools.take("polygon"), e: () => tools.take("eraser"),
  m: () => tools.take("move"), h: click("hide"), u: click("doubt"), n: click("next"),
  "[": () => tools.resize(-1), "]": () => tools.resize(1), escape: tools.drop,
  "ctrl+z": edits.undo, "ctrl+y": edits.redo, "ctrl+shift+z": edits.redo,
};
const CHECKING_KEYS = { arrowleft: () => check.step(-1), arrowright: () => check.step(1) };

addEventListener("keydown", (event) => {
  if (event.target.matches("input:not([type]), select")) return;
  const isChord = (event.ctrlKey || event.metaKey) && !event.altKey;
  const key = (isChord ? `ctrl+${event.shiftKey ? "shift+" : ""}` : "") + event.key.toLowerCase();
  const onButton = event.target.matches("button, a, summary") && !byId("map").matches(":hover");
  let action = (check.isOn ? CHECKING_KEYS : PAINTING_KEYS)[key];
  if (/^[1-9]$/.test(key)) action = () => (check.isOn ? check.answer(key - 1) : classes.choose(classes.all[key - 1]?.name));
  if (key === " " && !onButton) action = () => tools.holdSpace(true);
  if (key === "enter" && !onButton) action = tools.finish;
  if (!action) return;
  event.preventDefault();
  event.stopPropagation();
  action();
}, true);
addEventListener("keyup", ({ key }) => key === " " && tools.holdSpace(false));

for (let before = {}; ; ) {
  try {
    state = await ask("state", { tag: before.tag ?? "" });
    classes.update(state.classes);
    show();
    if (state.check_points && state.check_points !== before.check_points) byId("count").value = state.check_points;
    if (state.samples !== before.samples) await strokes.reload();
    if (state.shown !== before.shown || state.mapped !== before.mapped) overlay.refresh();
    before = state;
  } catch (error) {
    complain(error);
    await pause(1000);
  }
}

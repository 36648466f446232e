// What the server's state looks like: progress, what to do next, and the results.

import { byId, counted, element, sentence, showList, showShare, showText } from "./dom.js";

const ENOUGH = 5; // outlines, after which answers help more than further ones

function objectHint(state, current) {
  const wanting = state.classes.filter(({ objects, outlines }) => objects && outlines < ENOUGH);
  const { name, outlines } = wanting.find(({ id }) => id === current?.id) ?? wanting[0] ?? {};
  if (state.objects?.problem && outlines !== 0) return state.objects.problem;
  if (name) return `Outline ${ENOUGH - outlines}${outlines ? " more" : ""} of “${name}” with the Outline tool, each one whole, and of different looks.`;
  if (state.objects) return "Choose Next object, and accept or reject it; each answer teaches. Outline any that was missed, and paint where the map is wrong.";
  return current?.outlines ? `To get every “${current.name}” as a polygon of its own, switch on Objects beside its name.` : null;
}

function hint(state, corrects, current) {
  if (state.stops.length) return "Nothing is learnt or mapped until you have answered the question on the image.";
  if (state.has_failed) return "Strokes are still saved, but nothing is learnt from them.";
  if (state.fault || state.problem) return state.fault ? "The red message says what has to be put right first." : state.problem;
  const bare = state.classes.filter(({ samples }) => !samples);
  if (corrects && !state.has_learnt) return "This is the model's map. Pick a class, and paint where the map is wrong, or take it as it is.";
  if (state.classes.length < 2) {
    return "Add two or more classes. Every pixel gets one of them, so add one such as “other” for the rest.";
  }
  if (bare.length && !corrects) {
    const { id, name, objects } = bare.find((entry) => entry.id === current?.id) ?? bare[0];
    if (id !== current?.id) return `Then pick “${name}”, and ${objects ? "outline" : "paint"} some examples of that.`;
    if (!objects) return `Paint a few short strokes on different examples of “${name}”.`;
  }
  return objectHint(state, current) ?? "Paint where the map is wrong, and at the suggested places. Short strokes on different ground help most.";
}

export function showStatus(text, share, hasBar) {
  const [words, bar] = byId("status").children;
  byId("status").hidden = !text;
  showText(words, text ? sentence(text) : "");
  bar.hidden = !hasBar;
  showShare(bar, share);
}

// `silence` is given the code of the stop that the user has checked.
export function showStops(stops, silence) {
  const box = byId("stops");
  const content = JSON.stringify(stops);
  if (box.dataset.shown === content) return;
  box.dataset.shown = content;
  box.hidden = !stops.length;
  const causes = (code) => stops.filter((own) => own.code === code).map(({ message }) => element("p", { title: code }, message));
  box.querySelector("ul").replaceChildren(...[...new Set(stops.map(({ code }) => code))].map((code) =>
    element("li", {}, ...causes(code),
      element("button", { onclick: () => silence(code) }, "I have checked; go on"))));
}

function searchedText({ searched, is_current: isCurrent }) {
  if (!isCurrent) return "Out of date: your last change is being learnt.";
  if (searched === 1) return "In the whole image.";
  const share = searched < 0.01 ? "under 1" : Math.floor(100 * searched);
  return `So far, in the ${share} % of the image that has been searched. Map everything counts all.`;
}

function showObjects({ objects, classes }) {
  byId("ask").hidden = !objects;
  byId("ask").disabled = byId("objects").hidden = !objects?.counts;
  if (!objects?.counts) return;
  byId("objects").classList.toggle("stale", !objects.is_current);
  byId("counts").replaceChildren(...classes.filter(({ id }) => Object.hasOwn(objects.counts, id)).map(({ id, name, color }) => {
    const { all, given } = objects.counts[id];
    const swatch = element("i", { className: "swatch" });
    swatch.style.background = color;
    return element("li", {}, swatch, element("b", {}, all.toLocaleString("en")), element("span", { className: "name", title: name }, name),
      element("span", { className: "quiet" }, `${given} yours, ${all - given} found`));
  }));
  showText(byId("searched"), searchedText(objects));
}

function showDataset({ dataset, behind }, folder) {
  byId("dataset").hidden = !dataset;
  if (!dataset) return;
  const [words, command, button] = byId("dataset").children;
  const isReady = !dataset.problem;
  byId("dataset").classList.toggle("unready", !isReady);
  showText(words, dataset.problem ?? `The finished ground has ${counted(dataset.count, "object")}${behind ? ", before your last change" : ""}. To train a network on it, go to the folder “${folder}” and run:`);
  button.hidden = !dataset.place;
  showText(command, isReady ? dataset.command : "");
}

function mappingText({ mapping, cancelling, mapping_problem: problem, outdated, object_count: count }) {
  if (mapping) return cancelling ? "Cancelling…" : `${sentence(mapping.label)}…`;
  const total = count === null ? "" : `Counted ${counted(count, "object")} in the whole image.`;
  return [problem, outdated].filter(Boolean).join(" ") || total;
}

// `aside` takes the place of the usual hint.
export function showPanel(state, about, current, aside) {
  showText(byId("hint"), aside ?? hint(state, about.corrects, current));
  byId("next").disabled = !state.has_learnt;
  byId("map-all").disabled = Boolean(state.mapping) || !state.can_map || state.stops.length > 0;
  byId("cancel").hidden = byId("mapping-bar").hidden = !state.mapping;
  showShare(byId("mapping-bar"), state.mapping?.share);
  showText(byId("mapping"), mappingText(state));
  byId("results").hidden = !state.mapped;
  byId("object-file").hidden = state.object_count === null;
  showObjects(state);
  showDataset(state, about.run);
  showList("warnings", state.warnings);
  showList("check-outdated", state.outdated ? [`This checks the finished map. ${state.outdated}`] : []);
}

// What the server's state looks like: progress, what to do next, and the results.

import { byId, element, sentence, showList, showShare } from "./dom.js";

function hint(state, corrects, current) {
  if (state.stops.length) return "Nothing is learnt or mapped until you have answered the question on the image.";
  if (state.has_failed) return "Strokes are still saved, but nothing is learnt from them.";
  if (state.fault || state.problem) return state.fault ? "The red message says what has to be put right first." : state.problem;
  const bare = state.classes.filter(({ samples }) => !samples).map(({ name }) => name);
  if (corrects && !state.has_learnt) return "This is the model's map. Pick a class, and paint where the map is wrong, or take it as it is.";
  if (state.classes.length < 2) {
    return "Add two or more classes. Every pixel gets one of them, so add one such as “other” for the rest.";
  }
  if (bare.includes(current) && !corrects) return `Paint a few short strokes on different examples of “${current}”.`;
  if (bare.length && !corrects) return `Then pick “${bare[0]}”, and paint some examples of that.`;
  return "Paint where the map is wrong, and at the suggested places. Short strokes on different ground help most.";
}

export function showStatus(text, share, hasBar) {
  const [words, bar] = byId("status").children;
  byId("status").hidden = !text;
  words.textContent = text ? sentence(text) : "";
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
  const causes = (code) => stops.filter((own) => own.code === code).map(({ message }) => element("p", {}, `${message} [${code}]`));
  box.querySelector("ul").replaceChildren(...[...new Set(stops.map(({ code }) => code))].map((code) =>
    element("li", {}, ...causes(code),
      element("button", { onclick: () => silence(code) }, "I have checked; go on"))));
}

function mappingText({ mapping, cancelling, mapping_problem: problem, outdated }) {
  if (mapping) return cancelling ? "Cancelling…" : `${sentence(mapping.label)}…`;
  return [problem, outdated].filter(Boolean).join(problem?.endsWith(".") ? " " : ". ");
}

// `aside` takes the place of the usual hint.
export function showPanel(state, about, current, aside) {
  byId("hint").textContent = aside ?? hint(state, about.corrects, current);
  byId("next").disabled = !state.has_learnt;
  byId("map-all").disabled = Boolean(state.mapping) || !state.can_map || state.stops.length > 0;
  byId("cancel").hidden = byId("mapping-bar").hidden = !state.mapping;
  showShare(byId("mapping-bar"), state.mapping?.share);
  byId("mapping").textContent = mappingText(state);
  byId("results").hidden = !state.mapped;
  showList("warnings", state.warnings);
  showList("check-outdated", state.outdated ? [`This checks the finished map. ${state.outdated}`] : []);
}

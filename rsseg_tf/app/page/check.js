// Checking the map: one random point after another, with the map out of sight.

import { byId, element, guarded, showList } from "./dom.js";
import { ask, tell } from "./server.js";

// An estimate over its confidence interval, which is rounded outwards.
function interval(own, scale, digits, unit) {
  if (!own) return "–";
  const text = (value, round) => (round(value * scale * 10 ** digits) / 10 ** digits)
    .toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  const [low, high] = [text(own.low, (v) => Math.floor(v + 1e-9)), text(own.high, (v) => Math.ceil(v - 1e-9))];
  return `${text(own.value, Math.round)}${unit}\n${low} to ${high}`;
}

function showScores({ estimate, points, notes }, labelOf) {
  const percent = (own, digits = 0) => interval(own, 100, digits, " %");
  byId("accuracy").textContent = `Accuracy: ${percent(estimate.accuracy, 1)} %, from ${points.used} points`;
  const whole = Object.values(estimate.mapped_m2 ?? {}).reduce((a, b) => a + b, 0);
  const [unit, metres] = whole > 1e8 ? ["km²", 1e6] : whole > 5e4 ? ["ha", 1e4] : ["m²", 1];
  const area = (name) => (estimate.area_m2
    ? interval(estimate.area_m2[name], 1 / metres, metres === 1 ? 0 : whole < 100 * metres ? 2 : 1, "")
    : percent(estimate.share[name], 1));
  const row = (tag, ...texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
  byId("areas").replaceChildren(
    row("th", "Class", estimate.area_m2 ? `Area, ${unit}` : "Share", "Right", "Found"),
    ...Object.keys(estimate.share).map((name) =>
      row("td", labelOf(name), area(name), percent(estimate.users_accuracy[name]), percent(estimate.producers_accuracy[name]))),
  );
  showList("doubts", notes);
}

// The map's classes with the keys and names that they have for painting, and then "none of these".
function choicesOf(sheet, listed) {
  const ids = [...new Set([...listed.map(({ id }) => id), ...Object.keys(sheet.classes), sheet.other])];
  return ids
    .map((id, at) => ({ id, key: at + 1, name: listed[at]?.name ?? sheet.classes[id] ?? id }))
    .filter(({ id }) => id === sheet.other || Object.hasOwn(sheet.classes, id));
}

// `onTurn` is told when the check begins and ends.
export function mapCheck(marker, zoom, classes, edits, onTurn) {
  const own = { isOn: false };
  let [sheet, at, choices] = [null, 0, []];
  const isAsking = () => !byId("question").hidden;

  function showPart(asking) {
    byId("question").hidden = !asking;
    byId("verdict").hidden = asking;
    byId("check-end").textContent = asking ? "See the result so far" : "Back to the points";
  }

  async function end() {
    await edits.idle;
    const scores = await ask("check/scores", { file: sheet.file });
    if (!own.isOn) return;
    const labelOf = (name) => choices.find(({ id }) => scores.classes[id] === name)?.name ?? name;
    showScores(scores, labelOf);
    showPart(false);
    marker.hide();
  }

  // A point's `answer` is the one on disk, and its `given` one may be on the way there.
  function showAnswers() {
    const { answer, given = answer } = sheet.points[at];
    const answered = sheet.points.filter((point) => point.answer).length;
    byId("check-place").textContent = `Point ${at + 1} of ${sheet.points.length}; ${answered} answered`;
    Object.assign(byId("check-bar"), { max: sheet.points.length, value: answered });
    [...byId("answers").children].forEach((button, index) => (button.ariaPressed = choices[index].id === given));
    byId("check-clear").disabled = !given;
  }

  async function go(place, closeUp) {
    if (place >= sheet.points.length) return end();
    at = Math.max(0, place);
    showPart(true);
    showAnswers();
    marker.show(sheet.points[at], closeUp);
  }

  const store = guarded(async (point, id) => {
    point.given = id;
    try {
      await edits.send("check/answer", { file: sheet.file, point: point.id, class_id: id });
      point.answer = id;
    } finally {
      if (point.given === id) delete point.given;
      showAnswers();
    }
  });

  own.answer = guarded((key) => {
    const choice = choices.find((entry) => entry.key === key);
    if (!isAsking() || !choice) return;
    store(sheet.points[at], choice.id);
    return go(at + 1);
  });
  own.clear = () => {
    if (isAsking()) store(sheet.points[at], null);
    showAnswers();
  };
  own.step = guarded((by) => isAsking() && go(at + by));

  function turn(isOn) {
    own.isOn = isOn;
    byId("checking").hidden = !isOn;
    byId("painting").hidden = isOn;
    document.querySelector("aside").scrollTop = 0;
    document.body.classList.toggle("checking", isOn);
    marker.hide();
    onTurn(isOn);
  }

  // The second click of a double click would fall on the next point.
  const once = (action) => ({ detail }) => detail < 2 && action();

  byId("check").onclick = guarded(async () => {
    const button = Object.assign(byId("check"), { disabled: true, textContent: "Drawing points…" });
    const count = Number(byId("count").value);
    sheet = await edits.idle.then(() => tell("check/points", { count }))
      .finally(() => Object.assign(button, { disabled: false, textContent: "Check the map" }));
    choices = choicesOf(sheet, classes.all);
    byId("answers").replaceChildren(...choices.map(({ key, name }) => element(
      "button", { onclick: once(() => own.answer(key)) },
      element("span", { className: "name" }, name), key < 10 ? element("kbd", {}, `${key}`) : "",
    )));
    turn(true);
    at = 0;
    await go(sheet.points.findLastIndex(({ answer }) => answer) + 1, zoom);
  });
  byId("check-back").onclick = () => own.step(-1);
  byId("check-skip").onclick = once(() => own.step(1));
  byId("check-clear").onclick = own.clear;
  byId("check-end").onclick = guarded(() => (isAsking() ? end() : go(at, zoom)));
  byId("check-leave").onclick = () => turn(false);
  return own;
}

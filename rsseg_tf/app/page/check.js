// Checking the map: one random point after another, with the map out of sight.

import { byId, element, guarded, showList } from "./dom.js";
import { ask, tell } from "./server.js";

const ELSE = "none of these";

const percent = (own, digits = 0) =>
  own ? `${(100 * own.value).toFixed(digits)} %\n± ${(100 * own.margin).toFixed(digits)}` : "–";

function showScores({ estimate, points, notes }) {
  byId("accuracy").textContent =
    `Accuracy: ${percent(estimate.accuracy, 1).replace("\n", " ")}, from ${points.used} points`;
  const whole = Object.values(estimate.mapped_m2 ?? {}).reduce((a, b) => a + b, 0);
  const [unit, metres] = whole > 1e8 ? ["km²", 1e6] : whole > 1e6 ? ["ha", 1e4] : ["m²", 1];
  const amount = (value) => (value / metres).toLocaleString("en", { maximumFractionDigits: metres > 1 ? 1 : 0 });
  const area = (name) => {
    const own = estimate.area_m2?.[name];
    return own ? `${amount(own.value)}\n± ${amount(own.margin)}` : percent(estimate.share[name], 1);
  };
  const row = (tag, ...texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
  byId("areas").replaceChildren(
    row("th", "Class", estimate.area_m2 ? `Area, ${unit}` : "Share", "Right", "Found"),
    ...Object.keys(estimate.share).map((name) =>
      row("td", name, area(name), percent(estimate.users_accuracy[name]), percent(estimate.producers_accuracy[name]))),
  );
  showList("doubts", notes);
}

// `onTurn` is told when the check begins and ends. The keys of the `classes` stay the same.
export function mapCheck(marker, zoom, classes, send, onTurn) {
  const own = { isOn: false };
  let [sheet, at, choices] = [null, 0, []];
  let stored = Promise.resolve();
  const isAsking = () => !byId("question").hidden;

  function showPart(asking) {
    byId("question").hidden = !asking;
    byId("verdict").hidden = asking;
    byId("check-end").textContent = asking ? "See the result so far" : "Back to the points";
  }

  async function end() {
    await stored;
    showScores(await ask("check/scores"));
    showPart(false);
    marker.hide();
  }

  async function go(place, closeUp) {
    if (place >= sheet.points.length) return end();
    const point = sheet.points[(at = Math.max(0, place))];
    const answered = sheet.points.filter(({ answer }) => answer).length;
    showPart(true);
    byId("check-place").textContent = `Point ${at + 1} of ${sheet.points.length}; ${answered} answered`;
    Object.assign(byId("check-bar"), { max: sheet.points.length, value: answered });
    [...byId("answers").children].forEach((button, index) => (button.ariaPressed = choices[index] === point.answer));
    marker.show(point, closeUp);
  }

  own.answer = guarded((index) => {
    if (!isAsking() || index >= choices.length) return;
    const point = sheet.points[at];
    point.answer = choices[index];
    stored = guarded(send)("check/answer", { file: sheet.file, point: point.id, name: point.answer });
    return go(at + 1);
  });
  own.step = guarded((by) => isAsking() && go(at + by));

  function turn(isOn) {
    own.isOn = isOn;
    byId("checking").hidden = !isOn;
    byId("painting").hidden = byId("tools").hidden = isOn;
    document.querySelector("aside").scrollTop = 0;
    document.body.classList.toggle("checking", isOn);
    marker.hide();
    onTurn(isOn);
  }

  byId("check").onclick = guarded(async () => {
    const button = Object.assign(byId("check"), { disabled: true, textContent: "Drawing points…" });
    sheet = await tell("check/points", { count: Number(byId("count").value) })
      .finally(() => Object.assign(button, { disabled: false, textContent: "Check the map" }));
    choices = [...new Set([...classes.all.map(({ name }) => name).filter((name) => sheet.classes.includes(name)), ...sheet.classes, ELSE])];
    byId("answers").replaceChildren(...choices.map((name, index) => element(
      "button", { onclick: () => own.answer(index) },
      element("span", { className: "name" }, name), index < 9 ? element("kbd", {}, `${index + 1}`) : "",
    )));
    turn(true);
    await go(sheet.points.findLastIndex(({ answer }) => answer) + 1, zoom);
  });
  byId("check-back").onclick = () => own.step(-1);
  byId("check-skip").onclick = () => own.step(1);
  byId("check-end").onclick = guarded(() => (isAsking() ? end() : go(at, zoom)));
  byId("check-leave").onclick = () => turn(false);
  return own;
}

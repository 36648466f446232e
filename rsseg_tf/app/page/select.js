// The select tool: accepting or rejecting a found object, and removing a shape of one's own.

import { byId, complain, guarded } from "./dom.js";
import { ask, pause } from "./server.js";
import { lookOf, polygonOf, sideOf } from "./shapes.js";

const SEEN = [70, 320]; // screen pixels across an object that is asked about
const PATIENCE = 1000; // milliseconds for an answer to be learnt, after which the next question comes from the round before

export function selectTool({ map, classes, strokes, objects, save, tools }) {
  let chosen = null; // { role, class_id, rings, shape }, with a found one's `id` or a stored one's `key`
  let isAsking = false; // whether an answer leads on to the next object
  let turn = 0; // counts what makes a question that is on its way unwanted
  const skipped = new Set(); // the ids of the objects that were passed over or answered

  const at = (place) => strokes.at(place, ["outline", "accepted"]) ?? objects.at(place)
    ?? strokes.at(place, ["spot"]) ?? strokes.at(place, ["rejected"]) ?? strokes.at(place, ["finished"]);

  function choose(next, asks = false) {
    chosen?.shape.remove();
    chosen = next && { ...next, shape: polygonOf(next.rings, { ...lookOf("draft"), fillOpacity: 0 }).addTo(map) };
    isAsking = asks;
    turn += 1;
    tools.show();
  }

  function bringIntoView(bounds) {
    const [least, most] = SEEN.map((pixels) => Math.log2(pixels / sideOf(bounds)));
    const zoom = Math.min(most, Math.max(least, map.getZoom()));
    if (zoom !== map.getZoom() || !map.getBounds().pad(-0.1).contains(bounds)) map.setView(bounds.getCenter(), zoom, { animate: false });
  }

  const next = guarded(async (saved) => {
    if (chosen?.role === "found") skipped.add(chosen.id);
    tools.take("select");
    byId("map").focus(); // so that Enter accepts
    choose(null, true);
    const own = turn;
    try {
      await saved;
      let questions = null;
      for (const end = Date.now() + PATIENCE; own === turn && !questions; ) {
        questions = await ask("questions", { count: skipped.size + 1, at_once: Date.now() > end });
        if (!questions) await pause(100);
      }
      if (own !== turn) return;
      const question = questions.find(({ id }) => !skipped.has(id));
      if (!question) {
        skipped.clear();
        return complain("No object is left to ask about in the ground that was searched. Move to other ground.");
      }
      choose({ ...question, role: "found" }, true);
      bringIntoView(chosen.shape.getBounds());
    } finally {
      if (own === turn) choose(null);
    }
  });

  function answer(role) {
    if (chosen?.role !== "found") return;
    const { id, class_id, rings } = chosen;
    const shape = { role, class_id, class_name: classes.withId(class_id)?.name, rings };
    const saved = save("shapes", { shapes: [shape] }, polygonOf(rings, lookOf(role, classes.colourOf(class_id))).addTo(map));
    const goesOn = isAsking;
    skipped.add(id);
    objects.withhold([id], saved);
    choose(null);
    if (goesOn) next(saved);
  }

  function reject() {
    if (!chosen?.key) return answer("rejected");
    save("shapes/remove", { key: chosen.key });
    choose(null);
  }

  const confirm = () => answer("accepted");
  const isObject = () => ["found", "outline", "accepted"].includes(chosen?.role);

  function prompt() {
    if (!chosen) return { text: isAsking ? "Choosing the next object…" : "Click a found object to accept or reject it, or one of your shapes to remove it." };
    const name = classes.quoted(classes.withId(chosen.class_id));
    const correct = { label: "Correct", key: "O", sign: "outline", run: () => tools.take("outline") };
    if (chosen.role !== "found") {
      const text = { spot: `A stroke of ${name}.`, rejected: `You have rejected this as one ${name}.`, finished: "A finished area. If you remove it, its outlines stay." };
      const remove = { label: "Remove", key: "X", sign: "remove", run: reject };
      return { text: text[chosen.role] ?? `Your outline of ${name}.`, actions: isObject() ? [correct, remove] : [remove] };
    }
    return {
      text: `Is this one whole ${name}?`,
      actions: [
        { label: "Accept", key: "Enter", sign: "accept", run: confirm },
        { label: "Reject", key: "X", sign: "reject", run: reject },
        correct,
        ...(isAsking ? [{ label: "Skip", key: "A", sign: "next", run: () => next() }] : []),
      ],
    };
  }

  byId("ask").onclick = () => next();
  return {
    pans: true, confirm, reject, prompt,
    click: (place) => choose(at(place)),
    move: (place) => byId("map").classList.toggle("picking", ![undefined, "finished"].includes(at(place)?.role)),
    needsGround: () => isAsking || isObject(),
    selected: () => (isObject() ? chosen : null),
    drop() {
      byId("map").classList.remove("picking");
      choose(null);
    },
    undo() {
      choose(null);
      return false;
    },
  };
}

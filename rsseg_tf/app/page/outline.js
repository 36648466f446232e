// The outline tool: a box or a click, further clicks that add or take away, and Enter.

import { complain, report } from "./dom.js";
import { coalesced, tell } from "./server.js";
import { boxOf, dragBox, isInside, lookOf, placeOf, polygonOf, xyOf } from "./shapes.js";

const USUAL_SIDE = 70; // screen pixels across an object that someone has zoomed to
const REST = 250; // milliseconds between two messages on where the pointer is

// `outliner()` is the server's word on the network: { is_loaded, problem }.
export function outlineTool({ map, classes, strokes, save, tools, outliner }) {
  const layer = L.layerGroup().addTo(map);
  let [steps, undone] = [[], []]; // each { box, clicks, size, rings }; `rings` come with the answer
  let [dragged, pointer, timer] = [null, null, null];

  const step = () => steps.at(-1);
  const usualSide = () => strokes.usualSide(classes.current?.id) ?? USUAL_SIDE / 2 ** map.getZoom();
  const takesAway = (place) => Boolean(step()?.rings && isInside(step().rings, place));
  const shapeOf = (rings) => polygonOf(rings, lookOf("draft", classes.colourOf(classes.current?.id)));

  function draw() {
    const { box, clicks = [] } = step() ?? {};
    const rings = steps.findLast((own) => own.rings !== undefined && own.box === box)?.rings;
    layer.clearLayers();
    if (box) layer.addLayer(L.rectangle(box, lookOf("frame")));
    if (rings) layer.addLayer(shapeOf(rings));
    for (const { place, isAway } of clicks) {
      const look = { ...lookOf("spot", isAway ? "#d7301f" : "#14a44d"), weight: 2, radius: 5 };
      layer.addLayer(isAway ? L.circleMarker(place, { ...look, color: "black", casing: 0 }) : L.circleMarker(place, look));
    }
    tools.show();
  }

  const fetchOutline = coalesced(async () => {
    const own = step();
    if (!own || own.rings !== undefined) return;
    const clicks = (isAway) => own.clicks.filter((click) => click.isAway === isAway).map(({ place }) => xyOf(place));
    try {
      ({ rings: own.rings } = await tell("outline", { box: own.box && boxOf(own.box), positive: clicks(false), negative: clicks(true), size: own.size }));
      report("refusal");
    } catch (error) {
      steps = steps.filter((other) => other !== own);
      if (!outliner().problem) complain(error);
    }
    draw();
  });

  function add(next) {
    steps.push(next);
    undone = [];
    draw();
    fetchOutline();
  }

  // The server embeds the ground around the pointer while the user is still aiming.
  function lookAhead() {
    timer ??= setTimeout(() => {
      timer = null;
      if (tools.name !== "outline" || tools.isOff || outliner().problem) return;
      const [x, y] = xyOf(pointer && map.getBounds().contains(pointer) ? pointer : map.getCenter());
      tell("outline/ahead", { ...boxOf(map.getBounds()), x, y, size: usualSide() }).catch(() => {}); // a gesture would say why
    }, REST);
  }
  map.on("moveend", lookAhead);

  function click(place, isAway) {
    const { box = null, clicks = [], size = usualSide() } = step() ?? {};
    if (step() || !isAway) add({ box, clicks: [...clicks, { place, isAway }], size });
  }

  function drop() {
    dragged?.end();
    [steps, undone, dragged] = [[], [], null];
    draw();
  }

  // Enter may come before the outline does.
  async function confirm() {
    const own = step();
    await fetchOutline();
    const entry = own?.rings && own === step() && classes.required();
    if (!entry) return;
    const shape = { role: "outline", class_id: entry.id, class_name: entry.name, rings: own.rings };
    save("shapes", { shapes: [shape] }, shapeOf(own.rings).addTo(map));
    drop();
  }

  function shift(from, to) {
    const had = steps.length > 0;
    if (had) to.push(...from.splice(-1));
    draw();
    fetchOutline();
    return had;
  }

  function prompt() {
    const { problem, is_loaded: isLoaded } = outliner();
    const discard = { label: "Discard", key: "Esc", sign: "reject", run: drop };
    if (problem) return { text: "Until outlining is available, the Polygon tool draws outlines by hand." };
    if (!step()) return { text: `Drag a box around one ${classes.quoted()}, or click on it.` };
    if (step().rings === null) return { text: "Nothing can be outlined there.", actions: [discard] };
    if (!step().rings && !isLoaded) return { text: "The outline follows once its network has loaded…", actions: [discard] };
    return {
      text: step().rings ? "Click outside the outline to add to it, and inside to take away." : "Outlining…",
      actions: [{ label: "Accept", key: "Enter", sign: "accept", run: confirm }, discard],
    };
  }

  return {
    drop, confirm, prompt,
    update: draw,
    // A selected object comes along, to be corrected.
    take(selected) {
      lookAhead();
      if (!selected) return;
      const box = L.latLngBounds(selected.rings.flat().map(placeOf));
      classes.choose(classes.withId(selected.class_id));
      add({ box, clicks: [], size: usualSide(), rings: selected.rings });
    },
    press(place) {
      if (outliner().problem) return;
      if (classes.required()) dragged = dragBox(map, place, lookOf("frame"));
      tools.show();
    },
    move(place) {
      pointer = place;
      dragged?.reach(place);
      lookAhead();
    },
    release(place, isAway) {
      if (!dragged) return;
      const box = dragged.end();
      dragged = null;
      if (box) add({ box, clicks: [], size: usualSide() });
      else click(place, isAway || takesAway(place));
      tools.show();
    },
    clickAway: (place) => click(place, true),
    undo: () => shift(steps, undone),
    redo: () => shift(undone, steps),
    needsGround: () => steps.length > 0 || dragged !== null,
    isDrafting: () => steps.length > 0,
    isDragging: () => dragged !== null,
    badge() {
      const own = classes.badge();
      return step()?.rings && pointer && !dragged ? { ...own, text: `${takesAway(pointer) ? "−" : "+"} ${own.text}` } : own;
    },
  };
}

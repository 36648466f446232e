// Changes on their way to the disk, in order, and the steps that this tab can take back.

import { byId, guarded } from "./dom.js";
import { Gone, ask, coalesced, pause, tell } from "./server.js";

export function editQueue() {
  let last = Promise.resolve();
  let unsaved = 0;

  function show(change) {
    unsaved += change;
    byId("saved").textContent = unsaved ? `${unsaved} not saved yet` : "Saved";
  }

  // A change that finds no server waits for it, as a tunnel may come back.
  async function deliver(name, content) {
    for (;;) {
      try {
        return await tell(name, content);
      } catch (error) {
        if (!(error instanceof Gone)) throw error;
        await pause(1000);
      }
    }
  }

  function inTurn(work) {
    show(1);
    const result = last.then(work).finally(() => show(-1));
    last = result.catch(() => {});
    return result;
  }

  const [done, undone] = [[], []];
  const showSteps = () => {
    byId("undo").disabled = !done.length && !unsaved;
    byId("redo").disabled = !undone.length;
  };
  const takeBack = (from, to) => guarded(() => inTurn(async () => {
    if (from.length) to.push(await deliver("take-back", { edit: from.pop() }));
  }).finally(showSteps));

  addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
  const own = {
    send: (name, content) => inTurn(() => deliver(name, content)),
    undo: (byId("undo").onclick = takeBack(done, undone)),
    redo: (byId("redo").onclick = takeBack(undone, done)),
    paint: (stroke) => inTurn(async () => {
      const edit = await deliver("paint", stroke);
      if (edit === null) return;
      done.push(edit);
      undone.length = 0;
    }).finally(showSteps),
  };
  showSteps();
  return own;
}

// The strokes as the file has them.
export function strokeLayer(map, colourOf) {
  const style = (feature) =>
    ({ color: "white", weight: 1.2, fillColor: colourOf(feature.properties.class), fillOpacity: 0.9 });
  const pointToLayer = (_, place) => L.circleMarker(place, { radius: 5 });
  const layer = L.geoJSON(null, { style, pointToLayer, interactive: false, smoothFactor: 0.3 }).addTo(map);
  return {
    layer,
    restyle: () => layer.setStyle(style),
    reload: coalesced(async () => {
      const features = await ask("strokes");
      layer.clearLayers().addData(features).bringToBack();
    }),
  };
}

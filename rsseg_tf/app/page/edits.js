// Edits on their way to the disk, in order, and the steps that this tab can undo.

import { announce, byId, guarded, report } from "./dom.js";
import { Refused, pause, tell } from "./server.js";

const PATIENCE = 20000; // milliseconds for an answer, after which it counts as lost
const UNDOABLE = ["paint", "shapes", "shapes/remove", "classes/remove"];

// The browser keeps an edit until it is saved, so the next page of the same `work` can send it.
function outbox(work) {
  const prefix = `rsseg-tf ${work} `;
  let last = 0;
  const attempt = (action) => {
    try {
      return action(localStorage);
    } catch {
      return null; // it is switched off, or full
    }
  };
  return {
    left: attempt((store) => Object.keys(store).filter((key) => key.startsWith(prefix)).sort()
      .map((key) => ({ key, ...JSON.parse(store.getItem(key)) }))) ?? [],
    add(job) {
      const key = `${prefix}${(last = Math.max(last + 1, Date.now()))} ${job.content.id}`;
      attempt((store) => store.setItem(key, JSON.stringify(job)));
      return key;
    },
    remove: (key) => attempt((store) => store.removeItem(key)),
  };
}

export function editQueue(work) {
  const kept = outbox(work);
  const [done, undone] = [[], []];
  const own = { idle: Promise.resolve() };
  let unsaved = 0;

  function show(change) {
    unsaved += change;
    byId("saved").textContent = unsaved ? `${unsaved} not saved yet` : "Saved";
    byId("saved").classList.toggle("waiting", unsaved > 0);
    showSteps();
  }

  function showSteps() {
    byId("undo").disabled = !done.length && !unsaved && !own.isDrafting;
    byId("redo").disabled = !undone.length;
  }

  // It is sent until the server has stored or refused it. Its id keeps it from being done twice.
  async function deliver({ route, content }) {
    let isDiscarded = false;
    try {
      while (!isDiscarded) {
        try {
          return await tell(route, content, AbortSignal.timeout(PATIENCE));
        } catch (error) {
          if (error instanceof Refused) throw error;
          report("saving", `Not saved yet, and being tried again. ${error.message}`, ["Discard this edit", () => {
            isDiscarded = true;
          }]);
          await pause(1000);
        }
      }
      throw new Refused("The edit was discarded.");
    } finally {
      report("saving");
    }
  }

  function inTurn(step) {
    show(1);
    report("refusal");
    announce();
    const result = own.idle.then(step).finally(() => show(-1));
    own.idle = result.catch(() => {});
    return result;
  }

  const enqueue = (job) => inTurn(async () => {
    const answer = await deliver(job).finally(() => kept.remove(job.key));
    if (UNDOABLE.includes(job.route) && answer) {
      done.push(job.content.id);
      undone.length = 0;
    }
    return answer;
  });

  own.send = (route, content) => {
    const job = { route, content: { id: crypto.randomUUID(), ...content } };
    return enqueue({ ...job, key: kept.add(job) });
  };

  // A step leaves its list only once it is taken back.
  const takeBack = (from, to) => guarded(() => inTurn(async () => {
    if (!from.length) return;
    const content = { id: crypto.randomUUID(), edit: from.at(-1) };
    await deliver({ route: "undo", content });
    from.pop();
    to.push(content.id);
  }));
  own.undo = takeBack(done, undone);
  own.redo = takeBack(undone, done);
  own.drafting = (isDrafting) => {
    own.isDrafting = isDrafting;
    showSteps();
  };

  addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
  kept.left.forEach(guarded(enqueue));
  showSteps();
  return own;
}

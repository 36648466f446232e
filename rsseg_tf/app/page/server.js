// Requests to the server. Addresses are relative to the page's base, which holds the token.

// The server has ended, or is another one by now.
export class Gone extends Error {}

// The same request would be refused again.
export class Refused extends Error {}

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

const GONE = "The server does not answer. If it has ended, run the same command again, and open the address that it prints.";

async function request(address, options) {
  const response = await fetch(address, options).catch(() => null);
  if (!response || response.status === 403) throw new Gone(GONE);
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  if (!error) throw new Gone(GONE); // something on the way has answered
  throw new (response.status < 500 ? Refused : Error)(error);
}

export const get = (name, query = {}) => request(`${name}?${new URLSearchParams(query)}`);

export const ask = async (name, query) => (await get(name, query)).json();

export async function tell(name, content = {}, signal = null) {
  const headers = { "content-type": "application/json" };
  return (await request(name, { method: "POST", headers, signal, body: JSON.stringify(content) })).json();
}

// Return a function that runs `work` once at a time, and once more if it was called meanwhile.
export function coalesced(work) {
  let running = null;
  let again = false;
  return () => {
    again = true;
    running ??= (async () => {
      try {
        while (again) {
          again = false;
          await work();
        }
      } finally {
        running = null;
      }
    })();
    return running;
  };
}

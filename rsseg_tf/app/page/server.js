// Requests to the server. Addresses are relative to the page's base, which holds the token.

// The server has ended, or is another one by now.
export class Gone extends Error {}

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

async function request(address, options) {
  const response = await fetch(address, options).catch(() => null);
  if (!response || response.status === 403) {
    throw new Gone("The server does not answer. Run the same command again, and open the address that it prints.");
  }
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

export const get = (name, query = {}) => request(`${name}?${new URLSearchParams(query)}`);

export const ask = async (name, query) => (await get(name, query)).json();

export async function tell(name, content = {}) {
  const headers = { "content-type": "application/json" };
  return (await request(name, { method: "POST", headers, body: JSON.stringify(content) })).json();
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

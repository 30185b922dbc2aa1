// The server. Addresses are relative, so each carries the link's token.

const PATIENCE_MS = 20000; // For the state, which the server gives at once even while it works.

export class ServerGone extends Error {
  message = "The server is gone. Your earlier edits are saved: run the same command again, and this page goes on.";
}

async function ask(path, options) {
  const response = await fetch(`api/${path}`, options).catch(() => {
    throw new ServerGone();
  });
  if (response.status === 403) {
    const message = "The server was started anew. Open the link that it printed.";
    throw Object.assign(new ServerGone(), { message, challenge: response.headers.get("x-challenge") });
  }
  if (!response.ok) throw new Error(await response.text());
  return response;
}

const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));

async function stateOf(response) {
  const state = await response.json();
  state.fresh = bytes(state.fresh);
  for (const object of state.objects) {
    object.confidence = bytes(object.confidence); // Hundredths; above 100 where there is none.
    object.stale = bytes(object.stale);
    object.css = `rgb(${object.colour})`;
    const [red, green, blue] = object.colour;
    object.ink = 0.3 * red + 0.6 * green + 0.1 * blue > 135 ? "black" : "white"; // For text on that colour.
    const hasNamesake = state.objects.some((other) => other !== object && other.name === object.name);
    object.label = hasNamesake ? `${object.name} #${object.id}` : object.name;
  }
  return state;
}

/** With the `key` of the last state, it follows a restarted server to its new link. See link.py. */
export async function getState(key) {
  try {
    return await stateOf(await ask("state", { signal: AbortSignal.timeout(PATIENCE_MS) }));
  } catch (error) {
    if (!key || !error.challenge) throw error;
    history.replaceState(null, "", `../${await sign(key, error.challenge)}/`);
    return getState();
  }
}

async function sign(key, text) {
  const encoder = new TextEncoder();
  const secret = await crypto.subtle.importKey("raw", encoder.encode(key), { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  const signature = new Uint8Array(await crypto.subtle.sign("HMAC", secret, encoder.encode(text)));
  return [...signature.subarray(0, 16)].map((byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** Tells the server which frame the user looks at, so that it can encode that frame before the first prompt. */
export const prepare = (frame) => ask(`prepare/${frame}`, { method: "POST" }).catch(() => {});

export const post = async (command, body = {}) =>
  stateOf(await ask(command, { method: "POST", body: JSON.stringify(body) }));

/** The picture of `frame` or, while the server is on its way there, of a frame nearby. */
export async function getPicture(frame, sharp, urgent) {
  const response = await ask(`picture/${frame}?${sharp ? "sharp&" : ""}${urgent ? "urgent" : ""}`);
  return {
    frame: Number(response.headers.get("x-frame")),
    sharp: response.headers.get("x-sharp") === "1",
    bitmap: await createImageBitmap(await response.blob()),
  };
}

/** Each run's id, and then each run's length. Empty for a frame without masks. */
export const getMask = async (frame) => new Uint32Array(await (await ask(`mask/${frame}`)).arrayBuffer());

/** The matte or the cut-out of one object, or of all for the id 0. */
export async function getMatte(frame, { object, cutout }) {
  return createImageBitmap(await (await ask(`matte/${frame}/${object}${cutout ? "?cutout" : ""}`)).blob());
}

/** Asks once first, since the browser would not show why a download is refused. */
export async function download(number) {
  await (await ask(`download/${number}`)).body.cancel();
  Object.assign(document.createElement("a"), { href: `api/download/${number}`, download: "" }).click();
}

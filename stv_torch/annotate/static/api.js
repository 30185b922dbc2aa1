// The server. Addresses are relative, so each carries the link's token.

const GONE =
  "The server does not answer. Your prompts are saved: run the same command again, and open its new link.";

async function ask(path, options) {
  const response = await fetch(`api/${path}`, options).catch(() => {
    throw new Error(GONE);
  });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));

async function stateOf(response) {
  const state = await response.json();
  state.fresh = bytes(state.fresh);
  for (const object of state.objects) {
    object.confidence = bytes(object.confidence); // Hundredths; above 100 where there is none.
    object.css = `rgb(${object.colour})`;
  }
  return state;
}

export const getState = async () => stateOf(await ask("state"));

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

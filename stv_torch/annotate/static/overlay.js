// A frame's masks as a picture: tinted, with an outline.

export class Overlay {
  canvas = document.createElement("canvas");
  tops = new Map(); // for each id, the (x, y) of the middle of its first run, where its name goes
  #runs;
  #look;

  constructor(width, height) {
    Object.assign(this.canvas, { width, height });
    this.image = new ImageData(width, height);
    this.ids = new Uint8Array(width * height);
  }

  /** `edge` is the outline's width in pixels of the frame. */
  update(runs, objects, opacity, edge) {
    const look = `${opacity} ${edge} ${objects.map((object) => [object.id, object.css])}`;
    const isSame = runs.length === this.#runs?.length && runs.every((value, at) => value === this.#runs[at]);
    if (isSame && look === this.#look) return;
    [this.#runs, this.#look] = [runs, look];
    const { ids, image } = this;
    const [pixels, row] = [new Uint32Array(image.data.buffer).fill(0), edge * image.width];
    const word = (colour, alpha) => new Uint32Array(Uint8Array.of(...colour, alpha).buffer)[0];
    const wordsOf = (colour) => [word(colour, 255 * opacity), word(colour, 255)];
    const words = new Map(objects.map(({ id, colour }) => [id, wordsOf(colour)]));
    this.tops.clear();
    eachRun(runs, (id, start, stop) => {
      ids.fill(id, start, stop);
      const [x, y] = [start % image.width, Math.floor(start / image.width)];
      if (!this.tops.has(id)) this.tops.set(id, [(x + Math.min(x + stop - start, image.width)) / 2, y]);
    });
    eachRun(runs, (id, start, stop) => {
      if (!words.has(id)) return;
      const [tint, outline] = words.get(id);
      for (let at = start; at < stop; at++) {
        const inside = at - start >= edge && stop - at > edge && ids[at - row] === id && ids[at + row] === id;
        pixels[at] = inside ? tint : outline;
      }
    });
    this.canvas.getContext("2d").putImageData(image, 0, 0);
  }
}

function eachRun(runs, visit) {
  const count = runs.length / 2;
  for (let run = 0, start = 0; run < count; start += runs[count + run++]) {
    visit(runs[run], start, start + runs[count + run]);
  }
}

// Fetches the frame that is wanted now. One request is under way at a time, so none goes stale in a queue.

import { getMask, getPicture } from "./api.js";

const REST_MS = 180; // After this long on a frame, it is fetched at full size.

export class Frames {
  wanted = 0;
  shown = null; // {frame, sharp, bitmap, runs}: a picture never shows with another frame's masks
  #resting = false;
  #staleMask = false;
  #urgent = true; // whether the user asked for the frame, and a propagation should wait for it
  #busy = false;
  #timer;

  constructor(onShow, onError) {
    Object.assign(this, { onShow, onError });
  }

  get arrived() {
    return this.shown?.frame === this.wanted;
  }

  go(frame, urgent = true) {
    this.#urgent = urgent;
    this.wanted = frame;
    this.#resting = false;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => {
      this.#resting = true;
      this.#fetch();
    }, REST_MS);
    this.#fetch();
  }

  refreshMask() {
    this.#staleMask = true;
    this.#fetch();
  }

  async #fetch() {
    if (this.#busy) return;
    this.#busy = true;
    try {
      while (!this.arrived || this.#staleMask || (this.#resting && !this.shown.sharp)) {
        const old = this.shown;
        const onlyMask = this.arrived && this.#staleMask;
        const picture = onlyMask ? old : await getPicture(this.wanted, this.#resting, this.#urgent);
        const sameMask = picture.frame === old?.frame && !this.#staleMask;
        this.#staleMask = false;
        this.shown = { ...picture, runs: sameMask ? old.runs : await getMask(picture.frame) };
        if (picture !== old) old?.bitmap.close();
        this.onShow();
      }
    } catch (error) {
      this.onError(error);
    } finally {
      this.#busy = false;
    }
  }
}

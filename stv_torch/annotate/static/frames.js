// Fetches the frame that is wanted now. One request is under way at a time, so none goes stale in a queue.

import { getMask, getMatte, getPicture, prepare } from "./api.js";

const REST_MS = 180; // After this long on a frame, it is fetched at full size.
const LOOK_MS = 600; // After this long, the server gets the frame ready for a prompt.

export class Frames {
  wanted = 0;
  shown = null; // {frame, sharp, bitmap, runs, matte}: a picture never shows with another frame's masks
  matteView = null; // {object, cutout} while mattes are shown
  #resting = false;
  #staleMask = false;
  #urgent = true; // whether the user asked for the frame, and a propagation should wait for it
  #busy = false;
  #timer;
  #lookTimer;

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
    this.expectPrompt();
    this.#fetch();
  }

  /** Has the wanted frame encoded, if the user stays on it. */
  expectPrompt() {
    clearTimeout(this.#lookTimer);
    this.#lookTimer = setTimeout(() => prepare(this.wanted), LOOK_MS);
  }

  showMattes(view) {
    if (JSON.stringify(view) === JSON.stringify(this.matteView)) return;
    this.matteView = view;
    this.refreshMask();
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
        const runs = sameMask ? old.runs : await getMask(picture.frame);
        const matte = sameMask ? old.matte : this.matteView && (await getMatte(picture.frame, this.matteView));
        this.shown = { ...picture, runs, matte };
        if (picture !== old) old?.bitmap.close();
        if (!sameMask) old?.matte?.close();
        this.onShow();
      }
    } catch (error) {
      this.onError(error);
    } finally {
      this.#busy = false;
    }
  }
}

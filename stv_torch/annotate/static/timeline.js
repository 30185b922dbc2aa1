// A ruler with the cuts and the in and out points, and a lane for each object with its confidence and marks.

import { clamp, cleared, scheduled } from "./canvas.js";

const RULER = 20;
const LANE = 24;
const GAP = 4;
const INSET = 8;
const HATCH = 6; // Between the lines that say "not visible".

export class Timeline {
  constructor(canvas, page, onScrub) {
    Object.assign(this, { canvas, page });
    this.redraw = scheduled(canvas, () => this.#draw());
    const scrub = (event) => onScrub(this.#frameAt(event.offsetX));
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      scrub(event);
    };
    canvas.onpointermove = (event) => canvas.hasPointerCapture(event.pointerId) && scrub(event);
  }

  get #step() {
    return (this.canvas.clientWidth - 2 * INSET) / this.page.state.frames;
  }

  #frameAt(x) {
    return clamp(Math.floor((x - INSET) / this.#step), 0, this.page.state.frames - 1);
  }

  #middleOf(frame) {
    return INSET + (frame + 0.5) * this.#step;
  }

  #edgeOf(frame) {
    return Math.round(INSET + Math.min(frame, this.page.state.frames) * this.#step);
  }

  #draw() {
    const { state, frames } = this.page;
    const height = RULER + Math.max(1, state.objects.length) * (LANE + GAP);
    this.canvas.style.height = `${height}px`;
    const pen = cleared(this.canvas);
    this.#drawRuler(pen);
    state.objects.forEach((object, row) => this.#drawLane(pen, object, RULER + row * (LANE + GAP)));
    this.#drawSpan(pen, height - GAP);
    pen.fillStyle = "#5fe0ff";
    for (const frame of state.cuts) pen.fillRect(this.#edgeOf(frame) - 1, 0, 2, height - GAP);
    const x = this.#middleOf(frames.wanted);
    pen.fillStyle = "white";
    pen.fillRect(x - 1, 2, 2, height - GAP);
    polygon(pen, [[x - 5, 0], [x + 5, 0], [x, 7]], "white");
  }

  #drawRuler(pen) {
    const least = Math.max(1, 70 / this.#step);
    const power = 10 ** Math.floor(Math.log10(least));
    const every = [1, 2, 5, 10].find((factor) => factor * power >= least) * power;
    Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#9ba4b5" });
    for (let frame = 0; frame < this.page.state.frames; frame += every) {
      pen.fillRect(this.#middleOf(frame) - 0.5, RULER - 8, 1, 6);
      pen.fillText(frame, this.#middleOf(frame) + 5, RULER - 5);
    }
  }

  /** The frames outside the in and out points are dimmed. */
  #drawSpan(pen, height) {
    const { span, frames } = this.page.state;
    if (span[1] - span[0] + 1 === frames) return;
    const [left, right] = [this.#edgeOf(span[0]), this.#edgeOf(span[1] + 1)];
    pen.fillStyle = "#1b1f2780";
    pen.fillRect(0, RULER, left, height);
    pen.fillRect(right, RULER, this.canvas.clientWidth, height);
    pen.fillStyle = "#6ea8ff55";
    pen.fillRect(left, 0, right - left, RULER - 2);
  }

  #drawAbsence(pen, object, top) {
    pen.save();
    pen.beginPath();
    for (const frame of object.absent) {
      pen.rect(this.#edgeOf(frame), top, Math.max(4, this.#edgeOf(frame + 1) - this.#edgeOf(frame)), LANE);
    }
    pen.clip();
    Object.assign(pen, { fillStyle: "#0e1015" }).fill();
    pen.beginPath();
    for (let x = -LANE; x < this.canvas.clientWidth; x += HATCH) {
      pen.moveTo(x, top + LANE);
      pen.lineTo(x + LANE, top);
    }
    Object.assign(pen, { strokeStyle: "#9ba4b5", lineWidth: 1.5 }).stroke();
    pen.restore();
  }

  #drawLane(pen, object, top) {
    const { state, selected } = this.page;
    pen.fillStyle = object.id === selected ? "#2f3644" : "#232832";
    pen.fillRect(INSET, top, this.canvas.clientWidth - 2 * INSET, LANE);
    // Where frames share a bar, it shows the worst. Frames that an edit has outdated are faint.
    const shared = Math.ceil(1 / this.#step);
    const edge = (frame) => this.#edgeOf(frame);
    pen.fillStyle = object.css;
    for (let frame = 0; frame < object.confidence.length; frame += shared) {
      const score = Math.min(...object.confidence.subarray(frame, frame + shared));
      if (score > 100) continue;
      const bar = Math.max(2, (LANE * score) / 100);
      const place = [edge(frame), top + LANE - bar, edge(frame + shared) - edge(frame)];
      pen.globalAlpha = state.fresh[frame] ? 0.24 : 0.07;
      pen.fillRect(...place, bar);
      pen.globalAlpha = state.fresh[frame] ? 1 : 0.35;
      pen.fillRect(...place, 2);
    }
    pen.globalAlpha = 1;
    if (object.absent.length) this.#drawAbsence(pen, object, top);
    const absent = new Set(object.absent);
    for (const frame of object.keyframes.filter((at) => !absent.has(at))) {
      const [x, y] = [this.#middleOf(frame), top + LANE / 2];
      polygon(pen, [[x - 7, y], [x, y - 7], [x + 7, y], [x, y + 7]], "white");
    }
    for (const [frame] of state.worst.filter(([, id]) => id === object.id)) {
      const x = this.#middleOf(frame);
      polygon(pen, [[x - 7, top - 1], [x + 7, top - 1], [x, top + 10]], "#ffb547");
    }
  }
}

function polygon(pen, corners, colour) {
  pen.beginPath();
  for (const corner of corners) pen.lineTo(...corner);
  pen.closePath();
  Object.assign(pen, { fillStyle: colour, strokeStyle: "#1b1f27", lineWidth: 2 }).stroke();
  pen.fill();
}

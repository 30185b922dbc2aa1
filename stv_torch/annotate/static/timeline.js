// A ruler with the anchors, cuts and in and out points, and a named lane for each object with its confidence and marks.
// The names scroll. The canvas stays in place, and draws the lanes that are in view below its ruler.

import { clamp, cleared, scheduled } from "./canvas.js";

const RULER = 20;
const LANE = 24;
const GAP = 4;
const INSET = 8;
const HATCH = 6; // Between the lines that say "not visible".

export class Timeline {
  #named; // what the names were last made from

  constructor(canvas, names, page, onScrub, onSelect) {
    Object.assign(this, { canvas, names, page, onSelect, scroller: canvas.parentElement });
    this.redraw = scheduled(canvas, () => this.#draw());
    this.scroller.onscroll = this.redraw;
    new ResizeObserver(this.redraw).observe(this.scroller);
    const scrub = (event) => onScrub(this.#frameAt(event.offsetX));
    canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
    canvas.onmousedown = scrub; // Unlike a pointer event, it is dropped if it ends a double click on a button.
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
    const { clientHeight: height, scrollTop } = this.scroller;
    this.canvas.style.height = `${height}px`;
    const pen = cleared(this.canvas);
    state.objects.forEach((object, row) => {
      const top = RULER + row * (LANE + GAP) - scrollTop;
      if (top + LANE > RULER && top < height) this.#drawLane(pen, object, top);
    });
    pen.clearRect(0, 0, this.canvas.clientWidth, RULER - 1);
    this.#drawRuler(pen);
    this.#drawSpan(pen, height - GAP);
    pen.fillStyle = "#5fe0ff";
    for (const frame of state.cuts) pen.fillRect(this.#edgeOf(frame) - 1, 0, 2, height - GAP);
    const x = this.#middleOf(frames.wanted);
    pen.fillStyle = "white";
    pen.fillRect(x - 1, 2, 2, height - GAP);
    polygon(pen, [[x - 5, 0], [x + 5, 0], [x, 7]], "white");
  }

  update() {
    this.redraw();
    const { state, selected } = this.page;
    const named = JSON.stringify([selected, state.objects.map(({ id, label, css }) => [id, label, css])]);
    if (named === this.#named) return;
    this.#named = named;
    const rows = state.objects.map(({ id, label, css }) => {
      const row = Object.assign(document.createElement("li"), { textContent: label, title: label });
      row.style.setProperty("--colour", css);
      row.setAttribute("aria-current", id === selected);
      row.onclick = () => this.onSelect(id);
      return row;
    });
    this.names.replaceChildren(...rows);
    this.names.querySelector("[aria-current=true]")?.scrollIntoView({ block: "nearest" });
  }

  #drawRuler(pen) {
    const least = Math.max(1, 70 / this.#step);
    const power = 10 ** Math.floor(Math.log10(least));
    const every = [1, 2, 5, 10].find((factor) => factor * power >= least) * power;
    Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#9ba4b5" });
    for (let frame = 0; frame < this.page.state.frames; frame += every) {
      pen.fillRect(this.#middleOf(frame) - 0.5, RULER - 8, 1, 6);
      pen.fillText(frame, this.#middleOf(frame) + 5, RULER - 7);
    }
    pen.fillStyle = "#7ee787";
    for (const frame of this.page.state.anchors) pen.fillRect(Math.round(this.#middleOf(frame)) - 3, RULER - 5, 6, 4);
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
      pen.globalAlpha = object.stale[frame] ? 0.07 : 0.24;
      pen.fillRect(...place, bar);
      pen.globalAlpha = object.stale[frame] ? 0.35 : 1;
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

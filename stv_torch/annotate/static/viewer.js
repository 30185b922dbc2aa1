// The frame, with zoom and pan, and the gestures that become prompts.
// Points are in pixels of the frame, with (0, 0) the centre of the top left one.

import { clamp, cleared, scheduled } from "./canvas.js";
import { Overlay } from "./overlay.js";

const MARGIN = 12;
// A drag is a box once both its sides, or else its longer side, pass these lengths in pixels of the screen.
const LEAST_SIDE = 5;
const LEAST_LENGTH = 15;
const MOST_POINTS = 20000;
const SQUARE = 12; // Of the checkerboard, in pixels of the screen.
const TAG = 18; // The height of a name.
const TAG_LETTERS = 24;

export class Viewer {
  #zoom = 1;
  #centre = [0.5, 0.5]; // in shares of the frame
  #gesture = null;
  #pointer = null;

  constructor(canvas, spinner, page, onStart, onPrompt) {
    Object.assign(this, { canvas, spinner, page, onStart, onPrompt });
    this.overlay = new Overlay(page.state.width, page.state.height);
    this.redraw = scheduled(canvas, () => this.#draw());
    canvas.oncontextmenu = (event) => event.preventDefault();
    canvas.onpointerdown = (event) => this.#press(event);
    canvas.onmousedown = (event) => {
      if (this.#gesture?.kind === "click") this.#gesture.isRepeat = event.detail > 1;
    };
    canvas.onpointermove = (event) => this.#move(event);
    canvas.onpointerup = () => this.#release();
    canvas.onpointercancel = () => this.cancel();
    canvas.onpointerleave = () => {
      this.#pointer = null;
      this.redraw();
    };
    canvas.onwheel = (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 5 : 1); // Ctrl is a pinch.
      this.zoomBy(Math.exp(-clamp(pixels, -150, 150) / 500), [event.offsetX, event.offsetY]);
    };
  }

  fit() {
    [this.#zoom, this.#centre] = [1, [0.5, 0.5]];
    this.redraw();
  }

  zoomBy(factor, fixed = [this.canvas.clientWidth / 2, this.canvas.clientHeight / 2]) {
    const before = this.#place();
    const zoom = clamp(this.#zoom * factor, 1, 64);
    const ratio = zoom / this.#zoom;
    this.#zoom = zoom;
    const after = this.#place();
    this.#pan([0, 1].map((i) => fixed[i] - (fixed[i] - before.corner[i]) * ratio - after.corner[i]));
    if (zoom === 1) this.fit();
  }

  cancel() {
    this.#gesture = null;
    this.redraw();
  }

  /** Where the frame is on the canvas, and the size of one of its pixels. */
  #place() {
    const { width, height, aspect } = this.page.state;
    const room = [this.canvas.clientWidth, this.canvas.clientHeight];
    const fitted = Math.min((room[0] - 2 * MARGIN) / (width * aspect), (room[1] - 2 * MARGIN) / height);
    const scale = [aspect, 1].map((stretch) => stretch * Math.max(fitted, 0.001) * this.#zoom);
    const size = [width * scale[0], height * scale[1]];
    return { scale, size, corner: [0, 1].map((i) => room[i] / 2 - this.#centre[i] * size[i]) };
  }

  #pan(shift) {
    const { size } = this.#place();
    this.#centre = this.#centre.map((share, i) => clamp(share - shift[i] / size[i], 0, 1));
    this.redraw();
  }

  #pointAt(screen) {
    const { scale, corner } = this.#place();
    return screen.map((value, i) => Math.round(10 * ((value - corner[i]) / scale[i] - 0.5)) / 10);
  }

  #press(event) {
    if (this.#gesture) return;
    const { tool, radius } = this.page;
    const screen = (this.#pointer = [event.offsetX, event.offsetY]);
    this.canvas.setPointerCapture(event.pointerId);
    if (tool === "pan" || event.shiftKey || event.button === 1) {
      this.#gesture = { kind: "pan" };
      return;
    }
    const target = this.onStart();
    if (!target) return;
    this.#gesture = {
      ...target,
      screen,
      kind: tool === "brush" || tool === "eraser" ? "stroke" : "click",
      label: Number(event.button === 0 && tool !== "subtract" && tool !== "eraser"),
      radius: Math.min(Math.round(radius / this.#place().scale[1]), 1000),
      points: [this.#pointAt(screen)],
    };
    this.redraw();
  }

  #move(event) {
    const [gesture, last, screen] = [this.#gesture, this.#pointer, [event.offsetX, event.offsetY]];
    this.#pointer = screen;
    if (gesture?.kind === "pan" && last) this.#pan([screen[0] - last[0], screen[1] - last[1]]);
    if (gesture?.kind === "stroke" && gesture.points.length < MOST_POINTS) gesture.points.push(this.#pointAt(screen));
    if (gesture?.kind === "click" && gesture.label && this.page.tool === "box") {
      const sides = screen.map((value, i) => Math.abs(value - gesture.screen[i]));
      if (Math.min(...sides) > LEAST_SIDE || Math.max(...sides) > LEAST_LENGTH) gesture.kind = "box";
    }
    if (gesture?.kind === "box") gesture.points[1] = this.#pointAt(screen);
    this.redraw();
  }

  #release() {
    const gesture = this.#gesture;
    this.cancel();
    if (!gesture || gesture.kind === "pan") return;
    const last = [this.page.state.width - 1, this.page.state.height - 1];
    if (gesture.kind === "click" && gesture.isRepeat) return;
    if (gesture.kind !== "stroke") {
      const [low, high] = [Math.min, Math.max].map((pick) => [0, 1].map((i) => pick(...gesture.points.map((point) => point[i]))));
      if ([0, 1].some((i) => high[i] < -0.5 || low[i] > last[i] + 0.5)) return; // It is beside the picture.
      if (gesture.kind === "box") {
        const start = low.map((value, i) => clamp(value, 0, last[i] - 1));
        gesture.points = [start, high.map((value, i) => clamp(value, start[i] + 1, last[i]))];
      }
    }
    this.onPrompt(gesture);
  }

  #draw() {
    const { state, frames, opacity, showMasks, view, tool, radius, marks } = this.page;
    const [pen, { scale, size, corner }, shown] = [cleared(this.canvas), this.#place(), frames.shown];
    if (!shown) return;
    pen.imageSmoothingEnabled = scale[1] < 4 || !shown.sharp;
    const showsMatte = showMasks && frames.matteView && shown.matte;
    if (showsMatte) drawCheckerboard(pen, corner, size);
    pen.drawImage(showsMatte ? shown.matte : shown.bitmap, ...corner, ...size);
    const showsOverlay = showMasks && !showsMatte;
    if (showsOverlay) {
      const edge = Math.max(1, Math.round(2 / scale[1]));
      this.overlay.update(shown.runs, state.objects, view === "outline" ? 0 : opacity, edge);
      pen.drawImage(this.overlay.canvas, ...corner, ...size);
      this.#drawNames(pen, corner, scale);
    }
    const onCanvas = (point) => point.map((value, i) => corner[i] + (value + 0.5) * scale[i]);
    for (const mark of [...(showsOverlay && view === "tint" ? this.#savedClicks() : []), ...marks, this.#gesture]) {
      if (mark?.frame === shown.frame) drawMark(pen, mark, mark.points.map(onCanvas), scale[1]);
    }
    const awaited = marks.findLast(({ frame, isSent }) => isSent && frame === shown.frame);
    this.spinner.hidden = !awaited;
    if (awaited) this.spinner.style.translate = onCanvas(awaited.points.at(-1)).map((value) => `${value}px`).join(" ");
    if (this.#pointer && (tool === "brush" || tool === "eraser")) {
      pen.beginPath();
      pen.ellipse(...this.#pointer, radius * state.aspect, radius, 0, 0, 2 * Math.PI);
      outline(pen, "white");
    }
  }

  /** The selected object's clicks on the frame that is shown. */
  #savedClicks() {
    const { state, frames, selected } = this.page;
    const { frame } = frames.shown;
    const prompt = state.objects.find(({ id }) => id === selected)?.prompts[frame];
    return prompt?.points.map((point, at) => ({ kind: "click", frame, points: [point], label: prompt.labels[at] })) ?? [];
  }

  /** Draws each name above its object, or in the corner if the object is not visible. No name covers another. */
  #drawNames(pen, corner, scale) {
    const { state, frames } = this.page;
    const placed = [];
    Object.assign(pen, { font: "600 12px system-ui, sans-serif", textBaseline: "middle" });
    for (const { id, name, label, css, ink, absent, stale } of state.objects) {
      const isAbsent = absent.includes(frames.shown.frame);
      const top = this.overlay.tops.get(id);
      if (!top && !isAbsent) continue;
      const letters = [...name];
      const short = letters.length > TAG_LETTERS ? `${letters.slice(0, TAG_LETTERS - 1).join("")}…` : name;
      const status = isAbsent ? ": not visible" : stale[frames.shown.frame] ? ": out of date" : "";
      const text = short + label.slice(name.length) + status;
      const width = pen.measureText(text).width + 10;
      const place = top ? [corner[0] + top[0] * scale[0] - width / 2, corner[1] + top[1] * scale[1] - TAG - 3] : corner;
      const x = clamp(place[0], 0, this.canvas.clientWidth - width);
      let y = Math.max(0, place[1]);
      const covers = (tag) => x < tag.x + tag.width && tag.x < x + width && Math.abs(y - tag.y) < TAG;
      while (placed.some(covers)) y += TAG;
      placed.push({ x, y, width });
      Object.assign(pen, { fillStyle: css }).fillRect(x, y, width, TAG);
      Object.assign(pen, { fillStyle: ink }).fillText(text, x + 5, y + TAG / 2 + 1);
    }
  }
}

function drawCheckerboard(pen, corner, size) {
  const tile = Object.assign(document.createElement("canvas"), { width: 2 * SQUARE, height: 2 * SQUARE });
  const brush = tile.getContext("2d");
  Object.assign(brush, { fillStyle: "#999" }).fillRect(0, 0, 2 * SQUARE, 2 * SQUARE);
  Object.assign(brush, { fillStyle: "#666" }).fillRect(0, 0, SQUARE, SQUARE);
  brush.fillRect(SQUARE, SQUARE, SQUARE, SQUARE);
  Object.assign(pen, { fillStyle: pen.createPattern(tile, "repeat") }).fillRect(...corner, ...size);
}

function drawMark(pen, { kind, label, radius, colour }, points, scale) {
  const [x, y] = points[0];
  pen.save();
  pen.beginPath();
  if (kind === "box") {
    pen.rect(x, y, points[1][0] - x, points[1][1] - y);
    outline(pen, colour);
  } else if (kind === "stroke") {
    pen.moveTo(x, y);
    for (const point of points) pen.lineTo(point[0] + 0.01, point[1]);
    Object.assign(pen, { lineCap: "round", lineJoin: "round", lineWidth: (2 * radius + 1) * scale });
    Object.assign(pen, { globalAlpha: 0.6, strokeStyle: label ? colour : "black" }).stroke();
  } else {
    pen.arc(x, y, 7, 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle: label ? "#2f6fe0" : "#111" }).fill();
    pen.rect(x - 3.5, y, 7, 0.01);
    if (label) pen.rect(x, y - 3.5, 0.01, 7);
    Object.assign(pen, { strokeStyle: "white", lineWidth: 1.5 }).stroke();
  }
  pen.restore();
}

/** Strokes the path so that it shows on any picture. */
function outline(pen, colour) {
  Object.assign(pen, { strokeStyle: "#000a", lineWidth: 3.5 }).stroke();
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1.5 }).stroke();
}

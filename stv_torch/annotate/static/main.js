// The page's state, what the controls do to it, and how it is shown.

import { getState, post } from "./api.js";
import { clamp } from "./canvas.js";
import { Frames } from "./frames.js";
import { hint } from "./hints.js";
import { listenToKeys } from "./keys.js";
import { ObjectList } from "./objects.js";
import { Timeline } from "./timeline.js";
import { Viewer } from "./viewer.js";

const BUSY_POLL_MS = 150;
const IDLE_POLL_MS = 2000; // Another tab may have changed something, or the server may have gone.

const $ = (id) => document.getElementById(id);
const tools = document.querySelectorAll("[data-tool]");

const page = {
  state: await getState(),
  frames: new Frames(render, showError),
  selected: null,
  tool: "box",
  radius: Number($("radius").value),
  opacity: Number($("opacity").value),
  showMasks: true,
  pending: 0, // commands that are not yet answered
  failed: false, // whether the last of them was refused
  stopping: false,
  adding: false, // A gesture now would go to the object that was selected before.
  following: false, // whether the view moves with the propagation
  playing: null, // its timer
};
const { frames } = page;
const selectedObject = () => page.state.objects.find(({ id }) => id === page.selected);
let [queue, pollTimer, isCutOff] = [Promise.resolve(), null, false];

function showError(error) {
  $("error").firstElementChild.textContent = error.message;
  $("error").hidden = false;
  pause();
}

function accept(state) {
  const old = page.state;
  if (state.revision < old.revision) return;
  page.state = state;
  if (!selectedObject()) page.selected = state.objects[0]?.id ?? null;
  if (state.fault && (state.fault !== old.fault || old.job)) showError(new Error(state.fault));
  if (state.revision !== old.revision) frames.refreshMask();
  if (page.following && Number.isInteger(state.job?.frame) && frames.arrived) frames.go(state.job.frame, false);
  render();
}

async function poll() {
  try {
    const state = await getState();
    if (state.revision !== page.state.revision) accept(state);
    if (isCutOff) $("error").hidden = true;
    isCutOff = false;
  } catch (error) {
    isCutOff = true;
    showError(error);
  }
  pollSoon();
}

function pollSoon() {
  clearTimeout(pollTimer);
  pollTimer = setTimeout(poll, page.state.job && !isCutOff ? BUSY_POLL_MS : IDLE_POLL_MS);
}

/** Commands go one after another, in the order given. Resolves to the answer; to undefined after an error. */
function send(command, body) {
  page.pending++;
  $("error").hidden = true;
  render();
  queue = queue.then(async () => {
    const state = await post(command, body).catch(showError);
    page.pending--;
    page.failed = !state;
    if (state && ["propagate", "export"].includes(command)) page.state.fault = ""; // The same fault again is news.
    accept(state ?? page.state);
    render();
    pollSoon();
    return state?.answer;
  });
  return queue;
}

function pause() {
  clearInterval(page.playing);
  page.playing = null;
  render();
}

function goTo(frame) {
  page.following = false;
  frames.go(clamp(frame, 0, page.state.frames - 1));
  pause();
}

/** Plays at the video's rate, or as fast as frames come. None is skipped. */
function play() {
  if (page.playing) return pause();
  goTo(frames.wanted < page.state.frames - 1 ? frames.wanted : 0);
  let due = performance.now();
  page.playing = setInterval(() => {
    if (!frames.arrived || performance.now() < due) return;
    if (frames.wanted === page.state.frames - 1) return pause();
    due = Math.max(due + 1000 / page.state.rate, performance.now());
    frames.go(frames.wanted + 1);
  }, 4);
  render();
}

/** What a gesture that begins now is about: the frame that is seen, not one that is on its way. */
function beginGesture() {
  if (!frames.shown || !selectedObject() || page.adding) return null;
  goTo(frames.shown.frame);
  return { frame: frames.shown.frame, object: page.selected, colour: selectedObject().css };
}

async function prompt(mark) {
  const { kind, frame, object, points, label, radius } = mark;
  const isKept = (other) => kind === "click" && other.frame === frame && other.object === object;
  viewer.marks = [...viewer.marks.filter((other) => !other.answered || isKept(other)), mark];
  page.showMasks = true;
  await send(kind, { frame, object, points, label, radius });
  mark.answered = true;
  if (kind !== "click" || page.failed) viewer.marks = viewer.marks.filter((other) => other !== mark);
  render();
}

/** A command after which the clicks no longer stand for the mask. */
function change(command, object = page.selected) {
  viewer.marks = [];
  return send(command, { frame: frames.wanted, object });
}

async function revert(command) {
  const frame = await change(command);
  if (Number.isInteger(frame)) goTo(frame);
}

function set(values) {
  Object.assign(page, values);
  render();
}

const actions = {
  choose: (tool) => set({ tool }),
  select: (selected) => set({ selected }),
  selectRow: (row) => set({ selected: page.state.objects[row]?.id ?? page.selected }),
  rename: (object, name) => send("rename", { object, name }),
  remove: (object) => change("remove", object),
  step: (by) => goTo(frames.wanted + by),
  toggleMasks: () => set({ showMasks: !page.showMasks }),
  scaleBrush(sign) {
    $("radius").stepUp(sign * Math.ceil(page.radius / 5));
    set({ radius: Number($("radius").value) });
  },
  toKeyframe(sign) {
    const all = page.state.objects.flatMap(({ keyframes }) => keyframes);
    const gaps = all.map((frame) => sign * (frame - frames.wanted)).filter((gap) => gap > 0);
    if (gaps.length) actions.step(sign * Math.min(...gaps));
  },
  propagate() {
    if (page.state.job) return;
    pause();
    page.following = true;
    change("propagate");
  },
  async stop() {
    viewer.cancel();
    if (!page.state.job) return;
    set({ stopping: true });
    await send("stop");
    set({ stopping: false });
  },
};

const clicks = {
  undo: () => revert("undo"),
  redo: () => revert("redo"),
  help: () => $("keys").showModal(),
  propagate: () => (page.state.job ? actions.stop() : actions.propagate()),
  export: () => $("exporting").showModal(),
  write: () => send("export", { formats: [...$("exporting").querySelectorAll(":checked")].map((box) => box.value) }),
  async new() {
    page.adding = true;
    set({ selected: (await send("add")) ?? page.selected, tool: "box", adding: false });
  },
  absent: () => change("absent"),
  forget: () => change("forget"),
  fit: () => viewer.fit(),
  "zoom-in": () => viewer.zoomBy(1.5),
  "zoom-out": () => viewer.zoomBy(1 / 1.5),
  back: () => actions.step(-1),
  forward: () => actions.step(1),
  play,
  worst() {
    const { worst } = page.state;
    // Pressed again, it goes on to the next worst. Where a propagation left the view does not count.
    const shown = page.following ? -1 : worst.findIndex(([at]) => at === frames.wanted);
    const [frame, selected] = worst[(shown + 1) % worst.length];
    page.selected = selected;
    goTo(frame);
  },
};

function render() {
  const { state, pending } = page;
  const [object, isMarked] = [selectedObject(), state.objects.some(({ keyframes }) => keyframes.length)];
  const isDone = !state.fresh.includes(0);
  const texts = {
    hint: hint(page),
    saved: pending ? "Working…" : isMarked && !page.failed ? "✓ Prompts saved" : "",
    propagate: state.job ? "Stop" : "Propagate",
    play: page.playing ? "Pause" : "Play",
    time: `of 0–${state.frames - 1} · ${(frames.wanted / state.rate).toFixed(2)} s`,
    seeking: `Frame ${frames.shown?.frame}, on the way to ${frames.wanted}…`,
  };
  const enabled = {
    undo: state.undo || pending,
    redo: state.redo,
    propagate: state.job || (isMarked && !isDone),
    export: isMarked && !state.job,
    absent: object,
    forget: object?.keyframes.includes(frames.wanted),
    worst: state.worst.length,
  };
  for (const [id, text] of Object.entries(texts)) if ($(id).textContent !== text) $(id).textContent = text;
  for (const [id, isEnabled] of Object.entries(enabled)) $(id).disabled = !isEnabled;
  for (const button of tools) button.setAttribute("aria-pressed", button.dataset.tool === page.tool);
  if (document.activeElement !== $("frame")) $("frame").value = frames.wanted;
  Object.assign($("progress"), { hidden: !state.job, max: state.frames, value: state.job?.done ?? 0 });
  $("seeking").hidden = !frames.shown || frames.arrived;
  $("propagate").classList.toggle("primary", !isDone);
  $("export").classList.toggle("primary", isDone);
  $("view").className = pending ? "busy" : page.tool;
  $("view").dataset.frame = frames.shown?.frame;
  objectList.update();
  viewer.redraw();
  timeline.redraw();
}

const viewer = new Viewer($("view"), page, beginGesture, prompt);
const timeline = new Timeline($("timeline"), page, goTo);
const objectList = new ObjectList($("objects"), $("object"), page, actions);

for (const [id, action] of Object.entries(clicks)) $(id).onclick = action;
for (const button of tools) button.onclick = () => actions.choose(button.dataset.tool);
for (const id of ["radius", "opacity"]) $(id).oninput = () => set({ [id]: Number($(id).value), showMasks: true });
$("frame").onchange = () => goTo(Math.round($("frame").value));
$("error").lastElementChild.onclick = () => ($("error").hidden = true);
addEventListener("beforeunload", (event) => page.pending && event.preventDefault());
listenToKeys(actions);

const { title, width, height, output, objects } = page.state;
document.title = `${title} – stv annotate`;
$("title").textContent = title;
$("facts").textContent = `${width} × ${height} · ${page.state.frames} frames`;
$("output").textContent = output;
$("frame").max = page.state.frames - 1;
frames.go(objects[0]?.keyframes[0] ?? 0);
accept(page.state);
pollSoon();

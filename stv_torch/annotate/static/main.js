// The page's state, what the controls do to it, and how it is shown.

import { getState, post, ServerGone } from "./api.js";
import { showBanner, showModels } from "./banners.js";
import { clamp } from "./canvas.js";
import { ExportDialog, ExportList } from "./exports.js";
import { Frames } from "./frames.js";
import { hasSpan, hint, spanIsFresh } from "./hints.js";
import { listenToKeys } from "./keys.js";
import { ObjectList } from "./objects.js";
import { ignoreDoubleClicks } from "./slips.js";
import { Timeline } from "./timeline.js";
import { Viewer } from "./viewer.js";

const BUSY_POLL_MS = 150;
const IDLE_POLL_MS = 2000; // Another tab may have changed something, or the server may have gone.

const $ = (id) => document.getElementById(id);
const tools = document.querySelectorAll("[data-tool]");
const views = [...document.querySelectorAll("[data-view]")];

const page = {
  state: await getState(),
  frames: new Frames(render, showError),
  selected: null,
  tool: "box",
  radius: Number($("radius").value),
  opacity: Number($("opacity").value),
  showMasks: true,
  view: "tint",
  marks: [], // prompts that are drawn, and not yet answered
  isCutOff: false, // whether the server has stopped answering
  pending: 0, // commands that are not yet answered
  failed: false, // whether the last of them was refused
  stopping: false,
  stops: 0, // how often the user has stopped the way to a correction
  adding: false, // A gesture now would go to the object that was selected before.
  following: false, // whether the view moves with the propagation
  playing: null, // its timer
};
const { frames } = page;
const selectedObject = () => page.state.objects.find(({ id }) => id === page.selected);
const tell = (text) => showBanner("notice", text);
let [queue, pollTimer] = [Promise.resolve(), null];

function showError(error) {
  showBanner("error", error.message);
  page.isCutOff ||= error instanceof ServerGone;
  pause();
}

function accept(state) {
  const old = page.state;
  const isRestart = state.key !== old.key;
  if (!isRestart && state.revision < old.revision) return;
  if (["title", "frames", "width", "height"].some((fact) => state[fact] !== old[fact])) return location.reload();
  page.state = state;
  if (!selectedObject()) page.selected = state.objects[0]?.id ?? null;
  if (state.fault && (state.fault !== old.fault || old.job)) showError(new Error(state.fault));
  if (state.notice !== old.notice) tell(state.notice);
  if (isRestart || state.revision !== old.revision) frames.refreshMask();
  if (!state.job && (old.job || state.models.stage !== old.models.stage)) frames.expectPrompt();
  if (page.following && Number.isInteger(state.job?.frame) && frames.arrived) frames.go(state.job.frame, false);
  render();
}

let pollFault = ""; // It is told once, so that its banner can be dismissed.

async function poll() {
  try {
    const state = await getState(page.state.key);
    const news = ({ key, revision, models, job }) => JSON.stringify([key, revision, models, job]);
    if (page.isCutOff) {
      showBanner("error", "");
      frames.refreshMask();
      set({ isCutOff: false });
    }
    if (news(state) !== news(page.state)) accept(state);
    pollFault = "";
  } catch (error) {
    if (error.message !== pollFault) showError(error);
    pollFault = error.message;
  }
  pollSoon();
}

function pollSoon() {
  clearTimeout(pollTimer);
  const isBusy = page.state.job || page.pending || ["checking", "downloading"].includes(page.state.models.stage);
  pollTimer = setTimeout(poll, isBusy && !page.isCutOff ? BUSY_POLL_MS : IDLE_POLL_MS);
}

/** Commands go one after another, in the order given. Resolves to the answer; to undefined after an error. */
function send(command, body) {
  page.pending++;
  showBanner("error", "");
  tell((page.state.notice = "")); // The same notice again is news.
  render();
  pollSoon();
  const { stops } = page;
  queue = queue.then(async () => {
    // Corrections that wait behind a stopped one would start the same work again.
    const isDropped = stops !== page.stops && ["click", "stroke"].includes(command);
    const state = isDropped ? page.state : await post(command, body).catch(showError);
    page.pending--;
    page.failed = !state;
    if (state && ["propagate", "retrack", "export"].includes(command)) page.state.fault = ""; // The same fault again is news.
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

/** Plays up to the out point, at the video's rate or as fast as frames come. No frame is skipped. */
function play() {
  if (page.playing) return pause();
  const isAtEnd = () => [page.state.span[1], page.state.frames - 1].includes(frames.wanted);
  goTo(isAtEnd() ? page.state.span[0] : frames.wanted);
  let due = performance.now();
  page.playing = setInterval(() => {
    if (!frames.arrived || performance.now() < due) return;
    if (isAtEnd()) return pause();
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

/** For a box on an object that is already marked there: "new", "replace", or "" for neither. */
function askAboutBox({ label }) {
  const dialog = $("reboxing");
  dialog.querySelector("p").textContent =
    `“${label}” is already marked on this frame. To add a part to it, cancel, and click on that part.`;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue), { once: true }));
}

async function prompt(mark) {
  const { kind, frame, points, label, radius } = mark;
  page.marks = [...page.marks, mark];
  page.showMasks = true;
  let { object } = mark;
  if (kind === "box") {
    await queue; // An earlier box may still be on its way.
    const owner = page.state.objects.find(({ id }) => id === object);
    if (owner?.keyframes.includes(frame) && !owner.absent.includes(frame)) {
      const choice = await askAboutBox(owner);
      if (choice !== "replace") object = choice ? await addObject() : undefined;
    }
  }
  mark.isSent = true;
  if (object) await send(kind, { frame, object, points, label, radius });
  set({ marks: page.marks.filter((other) => other !== mark) });
}

async function addObject() {
  page.adding = true;
  const id = await send("add");
  set({ selected: id ?? page.selected, tool: "box", adding: false });
  return id;
}

const change = (command, object = page.selected) => send(command, { frame: frames.wanted, object });
const setSpan = (frame, until) => send("span", { frame, until });

/** The in and out points once all commands so far are answered; from outside them, the video's ends. */
async function endsAround(frame) {
  await queue;
  const [first, last] = page.state.span;
  return [frame >= first ? first : 0, frame <= last ? last : page.state.frames - 1];
}

/** Sends a command about the selected object from in to out. The server has the true in and out points. */
const changeSpan = (command) => send(command, { object: page.selected, span: true });

/** Propagates from this frame to the in point (end 0) or to the out point (end 1). */
async function propagateTo(end) {
  const frame = frames.wanted;
  pause();
  page.following = true;
  send("propagate", { frame, until: (await endsAround(frame))[end] });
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
  show: (view) => set({ view, showMasks: true }),
  nextView() {
    const names = views.map((button) => button.dataset.view);
    actions.show(names[(names.indexOf(page.view) + 1) % names.length]);
  },
  scaleBrush(sign) {
    $("radius").stepUp(sign * Math.ceil(page.radius / 5));
    set({ radius: Number($("radius").value) });
  },
  toKeyframe(sign) {
    const all = page.state.objects.flatMap(({ keyframes, absent }) => {
      const hidden = new Set(absent); // Of a range that is not visible, only the ends are stops.
      return keyframes.filter((frame) => ![-1, 0, 1].every((side) => hidden.has(frame + side)));
    });
    const gaps = all.map((frame) => sign * (frame - frames.wanted)).filter((gap) => gap > 0);
    if (gaps.length) actions.step(sign * Math.min(...gaps));
  },
  propagate(command = "propagate") {
    if (page.state.job) return;
    pause();
    page.following = true;
    send(command);
  },
  async stop() {
    viewer.cancel();
    if (!page.state.job) return;
    set({ stopping: true, stops: page.stops + (page.state.job.doing === "reaching") });
    // Not through the queue: the command that is being answered may be the very job.
    accept((await post("stop").catch(showError)) ?? page.state);
    set({ stopping: false });
  },
};

const clicks = {
  undo: () => revert("undo"),
  redo: () => revert("redo"),
  help: () => $("keys").showModal(),
  propagate: () => (page.state.job ? actions.stop() : actions.propagate()),
  async export() {
    await queue; // The dialog shows the objects and the in and out points.
    exportDialog.open();
  },
  new: addObject,
  retry: () => send("models"),
  async in() {
    const frame = frames.wanted;
    setSpan(frame, (await endsAround(frame))[1]);
  },
  async out() {
    const frame = frames.wanted;
    setSpan((await endsAround(frame))[0], frame);
  },
  shot: () => send("shot", { frame: frames.wanted }),
  whole: () => setSpan(0, page.state.frames - 1),
  cut: () => send("cut", { frame: frames.wanted, label: Number(!page.state.cuts.includes(frames.wanted)) }),
  "track-back": () => propagateTo(0),
  "track-on": () => propagateTo(1),
  "track-one"() {
    actions.step(1);
    send("propagate", { frame: frames.wanted });
  },
  "track-again": () => actions.propagate("retrack"),
  "absent-range": () => changeSpan("absent"),
  "forget-range": () => changeSpan("forget"),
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
  const isDone = spanIsFresh(state);
  const canTrack = isMarked && !state.job;
  const showsMattes = ["matte", "cutout"].includes(page.view);
  const texts = {
    hint: hint(page),
    saved: page.isCutOff ? "⚠ Server gone" : pending ? "Working…" : isMarked && !page.failed ? "✓ Prompts saved" : "",
    propagate: state.job ? "Stop" : "Propagate",
    cut: state.cuts.includes(frames.wanted) ? "Not a cut" : "Cut here",
    "range-title": `Frames ${state.span.join("–")}`,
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
    "absent-range": object && (hasSpan(state) || pending),
    "forget-range": object,
    whole: hasSpan(state) || pending,
    cut: frames.wanted > 0,
    "track-back": canTrack && frames.wanted > 0,
    "track-one": canTrack && frames.wanted < state.frames - 1,
    "track-on": canTrack && frames.wanted < state.frames - 1,
    "track-again": canTrack,
  };
  for (const [id, text] of Object.entries(texts)) if ($(id).textContent !== text) $(id).textContent = text;
  for (const [id, isEnabled] of Object.entries(enabled)) $(id).disabled = !isEnabled;
  for (const button of tools) button.setAttribute("aria-pressed", button.dataset.tool === page.tool);
  if (document.activeElement !== $("frame")) $("frame").value = frames.wanted;
  for (const button of views) button.setAttribute("aria-pressed", button.dataset.view === page.view);
  for (const id of ["grow", "feather"]) if (document.activeElement !== $(id) && !pending) $(id).value = state[id];
  Object.assign($("progress"), { hidden: !state.job?.total, max: state.job?.total || 1, value: state.job?.done ?? 0 });
  showModels(state.models);
  $("saved").className = page.isCutOff ? "warning" : "quiet";
  $("ranged").hidden = !hasSpan(state);
  $("together").hidden = !showsMattes || state.objects.length < 2;
  const shownObject = $("all").checked ? 0 : (page.selected ?? 0);
  frames.showMattes(showsMattes ? { object: shownObject, cutout: page.view === "cutout" } : null);
  $("seeking").hidden = !frames.shown || frames.arrived;
  $("propagate").classList.toggle("primary", !isDone);
  $("export").classList.toggle("primary", isDone);
  $("view").className = pending ? "busy" : page.tool;
  $("view").dataset.frame = frames.shown?.frame;
  objectList.update();
  exportList.update();
  viewer.redraw();
  timeline.update();
}

const viewer = new Viewer($("view"), $("waiting"), page, beginGesture, prompt);
const timeline = new Timeline($("timeline"), $("lane-names"), page, goTo, actions.select);
const objectList = new ObjectList($("objects"), $("object"), page, actions);
const exportList = new ExportList($("exports"), $("exported"), page, showError);
const exportDialog = new ExportDialog($("exporting"), page, (request) => send("export", request));

for (const [id, action] of Object.entries(clicks)) $(id).onclick = action;
for (const button of tools) button.onclick = () => actions.choose(button.dataset.tool);
for (const id of ["radius", "opacity"]) $(id).oninput = () => set({ [id]: Number($(id).value), showMasks: true });
for (const button of views) button.onclick = () => actions.show(button.dataset.view);
for (const id of ["grow", "feather"]) {
  $(id).onchange = () => {
    send("edge", { grow: Number($("grow").value), feather: Number($("feather").value) });
    if (!frames.matteView) actions.show("cutout"); // The other views would not show what this does.
  };
}
$("all").onchange = render;
for (const type of ["focusin", "focusout"]) $("objects").addEventListener(type, () => setTimeout(render));
$("frame").onchange = () => goTo(Math.round($("frame").value));
addEventListener("beforeunload", (event) => page.pending && event.preventDefault());
listenToKeys(actions);
ignoreDoubleClicks(() => viewer.cancel());

const { title, width, height, objects, span, notice } = page.state;
document.title = `${title} – stv annotate`;
$("title").textContent = title;
$("facts").textContent = `${width} × ${height} · ${page.state.frames} frames`;
$("frame").max = page.state.frames - 1;
frames.go(objects[0]?.keyframes.find((frame) => frame >= span[0] && frame <= span[1]) ?? span[0]);
tell(notice);
accept(page.state);
pollSoon();

// The page's state, what the controls do to it, and how it is shown.

import { getState, post } from "./api.js";
import { clamp } from "./canvas.js";
import { ExportList } from "./exports.js";
import { Frames } from "./frames.js";
import { hint, modelsHint, spanIsFresh } from "./hints.js";
import { listenToKeys } from "./keys.js";
import { ObjectList } from "./objects.js";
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
let [queue, pollTimer, isCutOff] = [Promise.resolve(), null, false];

function showError(error) {
  $("error").firstElementChild.textContent = error.message;
  $("error").hidden = false;
  pause();
}

function tell(text) {
  $("notice").firstElementChild.textContent = text;
  $("notice").hidden = !text;
}

function accept(state) {
  const old = page.state;
  if (state.revision < old.revision) return;
  page.state = state;
  if (!selectedObject()) page.selected = state.objects[0]?.id ?? null;
  if (state.fault && (state.fault !== old.fault || old.job)) showError(new Error(state.fault));
  if (state.notice !== old.notice) tell(state.notice);
  if (state.revision !== old.revision) frames.refreshMask();
  if (page.following && Number.isInteger(state.job?.frame) && frames.arrived) frames.go(state.job.frame, false);
  render();
}

async function poll() {
  try {
    const state = await getState();
    const news = ({ revision, models, job }) => JSON.stringify([revision, models, job]);
    if (news(state) !== news(page.state)) accept(state);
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
  const isBusy = page.state.job || page.pending || ["checking", "downloading"].includes(page.state.models.stage);
  pollTimer = setTimeout(poll, isBusy && !isCutOff ? BUSY_POLL_MS : IDLE_POLL_MS);
}

/** Commands go one after another, in the order given. Resolves to the answer; to undefined after an error. */
function send(command, body) {
  page.pending++;
  $("error").hidden = true;
  tell("");
  render();
  pollSoon();
  const { stops } = page;
  queue = queue.then(async () => {
    // Corrections that wait behind a stopped one would start the same work again.
    const isDropped = stops !== page.stops && ["click", "stroke"].includes(command);
    const state = isDropped ? page.state : await post(command, body).catch(showError);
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

/** For a box on an object that is already marked there: "new", "replace", or "" for neither. */
function askAboutBox({ name }) {
  const dialog = $("reboxing");
  dialog.querySelector("p").textContent =
    `“${name}” is already marked on this frame. To add a part to it, cancel, and click on that part.`;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue), { once: true }));
}

async function prompt(mark) {
  const { kind, frame, points, label, radius } = mark;
  viewer.marks = [...viewer.marks, mark];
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
  if (object) await send(kind, { frame, object, points, label, radius });
  viewer.marks = viewer.marks.filter((other) => other !== mark);
  render();
}

async function addObject() {
  page.adding = true;
  const id = await send("add");
  set({ selected: id ?? page.selected, tool: "box", adding: false });
  return id;
}

const change = (command, object = page.selected) => send(command, { frame: frames.wanted, object });
const hasSpan = ({ span, frames: count }) => span[1] - span[0] + 1 < count;
const setSpan = (frame, until) => send("span", { frame, until });

/** The in and out points once all commands so far are answered; from outside them, the video's ends. */
async function endsAround(frame) {
  await queue;
  const [first, last] = page.state.span;
  return [frame >= first ? first : 0, frame <= last ? last : page.state.frames - 1];
}

async function changeSpan(command) {
  const object = page.selected;
  await queue;
  const [frame, until] = page.state.span;
  const { keyframes, absent } = page.state.objects.find(({ id }) => id === object);
  const drawn = keyframes.filter((at) => at >= frame && at <= until && !absent.includes(at));
  await send(command, { frame, until, object });
  if (drawn.length && !page.failed) tell(`That dropped your mask on ${drawn.length} of these frames. Undo brings it back.`);
}

/** Propagates from this frame to the in point (end 0) or to the out point (end 1). */
async function propagateTo(end) {
  const frame = frames.wanted;
  pause();
  page.following = true;
  send("propagate", { frame, until: (await endsAround(frame))[end] });
}

function describeExport() {
  const { state } = page;
  const [first, last] = state.span;
  $("part").hidden = !hasSpan(state);
  $("part").lastElementChild.textContent = `Only from in to out: frames ${first} to ${last}`;
  $("output").textContent = state.output + ($("only-span").checked ? `/frames-${first}-${last}` : "");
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
  propagate() {
    if (page.state.job) return;
    pause();
    page.following = true;
    send("propagate");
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
  export() {
    $("only-span").checked = hasSpan(page.state);
    describeExport();
    $("exporting").showModal();
  },
  write() {
    const formats = [...$("exporting").querySelectorAll("fieldset :checked")].map((box) => box.value);
    const [frame, until] = $("only-span").checked ? page.state.span : [];
    send("export", { formats, frame, until });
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
  shot() {
    const edges = [0, ...page.state.cuts, page.state.frames];
    const next = edges.findIndex((edge) => edge > frames.wanted);
    setSpan(edges[next - 1], edges[next] - 1);
  },
  whole: () => setSpan(0, page.state.frames - 1),
  cut: () => send("cut", { frame: frames.wanted, label: Number(!page.state.cuts.includes(frames.wanted)) }),
  "track-back": () => propagateTo(0),
  "track-on": () => propagateTo(1),
  "track-one"() {
    actions.step(1);
    send("propagate", { frame: frames.wanted });
  },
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
  const { models } = state;
  const texts = {
    hint: hint(page),
    saved: pending ? "Working…" : isMarked && !page.failed ? "✓ Prompts saved" : "",
    propagate: state.job ? "Stop" : "Propagate",
    cut: state.cuts.includes(frames.wanted) ? "Not a cut" : "Cut here",
    "range-title": `From in to out, frames ${state.span[0]} to ${state.span[1]}`,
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
  };
  for (const [id, text] of Object.entries(texts)) if ($(id).textContent !== text) $(id).textContent = text;
  for (const [id, isEnabled] of Object.entries(enabled)) $(id).disabled = !isEnabled;
  for (const button of tools) button.setAttribute("aria-pressed", button.dataset.tool === page.tool);
  if (document.activeElement !== $("frame")) $("frame").value = frames.wanted;
  for (const button of views) button.setAttribute("aria-pressed", button.dataset.view === page.view);
  for (const id of ["grow", "feather"]) if (document.activeElement !== $(id) && !pending) $(id).value = state[id];
  Object.assign($("progress"), { hidden: !state.job?.total, max: state.job?.total || 1, value: state.job?.done ?? 0 });
  const downloading = models.stage === "downloading";
  Object.assign($("models"), { hidden: !modelsHint(models), className: models.stage });
  $("models").firstElementChild.textContent = modelsHint(models);
  Object.assign($("models").querySelector("progress"), { hidden: !downloading, max: models.total || 1, value: models.done });
  $("retry").hidden = downloading;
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
  timeline.redraw();
}

const viewer = new Viewer($("view"), page, beginGesture, prompt);
const timeline = new Timeline($("timeline"), page, goTo);
const objectList = new ObjectList($("objects"), $("object"), page, actions);
const exportList = new ExportList($("exports"), $("exported"), page, showError);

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
$("only-span").onchange = describeExport;
for (const type of ["focusin", "focusout"]) $("objects").addEventListener(type, () => setTimeout(render));
$("frame").onchange = () => goTo(Math.round($("frame").value));
for (const id of ["error", "notice"]) $(id).lastElementChild.onclick = () => ($(id).hidden = true);
addEventListener("beforeunload", (event) => page.pending && event.preventDefault());
listenToKeys(actions);

const { title, width, height, objects, span, notice } = page.state;
document.title = `${title} – stv annotate`;
$("title").textContent = title;
$("facts").textContent = `${width} × ${height} · ${page.state.frames} frames`;
$("frame").max = page.state.frames - 1;
frames.go(objects[0]?.keyframes.find((frame) => frame >= span[0] && frame <= span[1]) ?? span[0]);
tell(notice);
accept(page.state);
pollSoon();

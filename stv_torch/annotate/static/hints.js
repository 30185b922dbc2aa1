// The line that says what to do next, or what a gesture will do.

const CORRECTING = ["add", "subtract", "brush", "eraser"];

export const hasSpan = ({ span, frames }) => span[1] - span[0] + 1 < frames;
export const spanIsFresh = ({ fresh, span }) => !fresh.subarray(span[0], span[1] + 1).includes(0);

export function hint({ state, frames, selected, stopping, tool, marks, isCutOff }) {
  const { job, objects, fresh } = state;
  const object = objects.find(({ id }) => id === selected);
  if (isCutOff) return "Waiting for the server. Until it is back, no edit can be made.";
  if (document.activeElement.matches("#objects input")) return "Type a name. Enter keeps it, and Esc drops it.";
  if (stopping) return "Stopping…";
  if (job) return jobHint(job);
  if (marks.some(({ isSent }) => isSent)) return "Working out the mask…";
  if (!object) return "Add an object with “New object”, then drag a box around it.";
  const latest = state.exports.at(-1);
  if (state.exported.length && !latest.outdated) return `Exported ${state.exported.join(", ")} to ${latest.folder}`;
  if (!object.keyframes.length) {
    const how = { box: "Drag a box around", add: "Click on", brush: "Paint" }[tool] ?? "Choose Box, and drag it around";
    return `${how} “${object.label}”, on a frame where it is easy to see.`;
  }
  const hasMask = object.keyframes.includes(frames.wanted) || object.confidence[frames.wanted] <= 100;
  if (!hasMask && CORRECTING.includes(tool)) {
    return `“${object.label}” is not tracked here yet. It will be followed to this frame first, and then corrected. A box starts it anew.`;
  }
  if (spanIsFresh(state) && objects.some(({ stale }) => stale.includes(1))) {
    return "From in to out, all is up to date. Other frames are not: choose “All” to propagate there too.";
  }
  if (spanIsFresh(state)) return "Play it through, or go to the worst frame and correct it. When it looks right, export.";
  if (fresh.includes(1)) return "Some frames are not up to date. Propagate to go on.";
  if (objects.some(({ confidence }) => confidence.some((score) => score <= 100))) {
    return "Propagate to carry your changes to the other frames.";
  }
  return "Click what is missing, right-click what does not belong. Then propagate, or add another object.";
}

function jobHint({ doing, done, total, frame }) {
  if (doing === "exporting") return `Exporting: ${done} of ${total} frames.`;
  if (doing === "searching") return "Looking for the ends of this shot… Esc stops.";
  if (doing === "reaching") {
    const where = frame === null ? "" : ` Now at frame ${frame}.`;
    return `Following the object to this frame, so that you correct its mask and do not replace it.${where} Esc stops.`;
  }
  if (frame === null) return "Propagating: working towards the first frame…";
  return `Propagating: ${done} of ${total} frames, now at frame ${frame}. Look around meanwhile; a correction stops it.`;
}

/** What to say of the models' download; nothing while all is well. */
export function modelsHint({ stage, text, done, total }) {
  const megabytes = (bytes) => Math.round(bytes / 1e6);
  if (stage === "downloading") {
    return `Downloading the model ${text}: ${megabytes(done)} of ${megabytes(total)} MB. This happens only once.`;
  }
  if (stage === "failed") return `The models are missing, so masks will be less accurate. ${text}`;
  return "";
}

// The line that says what to do next, or what a gesture will do.

const CORRECTING = ["add", "subtract", "brush", "eraser"];

export const spanIsFresh = ({ fresh, span }) => !fresh.subarray(span[0], span[1] + 1).includes(0);

export function hint({ state, frames, selected, stopping, tool }) {
  const { job, objects, fresh } = state;
  const object = objects.find(({ id }) => id === selected);
  if (document.activeElement.matches("#objects input")) return "Type a name. Enter keeps it, and Esc drops it.";
  if (stopping) return "Stopping…";
  if (job) return jobHint(job);
  if (!object) return "Add an object with “New object”, then drag a box around it.";
  if (state.exported.length) return `Exported ${state.exported.join(", ")} to ${state.exports.at(-1).folder}`;
  if (!object.keyframes.length) {
    const how = { box: "Drag a box around", add: "Click on", brush: "Paint" }[tool] ?? "Choose Box, and drag it around";
    return `${how} “${object.name}”, on a frame where it is easy to see.`;
  }
  const hasMask = object.keyframes.includes(frames.wanted) || object.confidence[frames.wanted] <= 100;
  if (!hasMask && CORRECTING.includes(tool)) {
    return `“${object.name}” is not tracked here yet. It will be followed to this frame first, and then corrected. A box starts it anew.`;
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
  if (doing === "reaching") {
    const where = frame === null ? "" : ` Now at frame ${frame}.`;
    return `Following the object to this frame, so that you correct its mask and do not replace it.${where} Esc stops.`;
  }
  if (frame === null) return "Learning what the objects look like…";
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

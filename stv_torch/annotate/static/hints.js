// The line that says what to do next.

export function hint({ state, selected, stopping, tool }) {
  const { job, objects, fresh, frames } = state;
  const object = objects.find(({ id }) => id === selected);
  if (stopping) return "Stopping…";
  if (job?.doing === "exporting") return `Exporting: ${job.done} of ${frames} frames.`;
  if (job && (job.frame === null || job.done < 2)) return "Learning what the objects look like…";
  if (job) return `Propagating: ${job.done} of ${frames} frames. Look around meanwhile; a correction stops it.`;
  if (!object) return "Add an object with “New object”, then drag a box around it.";
  if (state.exported.length) return `Exported ${state.exported.join(", ")} to ${state.output}`;
  if (!object.keyframes.length) {
    const how = { box: "Drag a box around", add: "Click on", brush: "Paint" }[tool] ?? "Choose Box, and drag it around";
    return `${how} “${object.name}”, on a frame where it is easy to see.`;
  }
  if (!fresh.includes(0)) return "Play it through, or go to the worst frame and correct it. When it looks right, export.";
  if (fresh.includes(1)) return "Some frames are not up to date. Propagate to go on.";
  if (objects.some(({ confidence }) => confidence.length)) return "Propagate to carry your changes to the other frames.";
  return "Click what is missing, right-click what does not belong. Then propagate, or add another object.";
}

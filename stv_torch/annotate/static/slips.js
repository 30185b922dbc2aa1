// A double click on a button is one press.
// By the second click, the button may have changed its meaning, or may have uncovered something else.

/** Drops further clicks wherever they land, unless the first was on a button marked `data-repeats`. */
export function ignoreDoubleClicks(onIgnored) {
  let beganOnButton = false;
  const filter = (event) => {
    if (event.type === "mousedown" && event.detail === 1) {
      beganOnButton = Boolean(event.target.closest("button:not([data-repeats])"));
    }
    if (event.detail < 2 || !beganOnButton) return;
    event.preventDefault();
    event.stopPropagation();
    onIgnored();
  };
  for (const type of ["mousedown", "click"]) addEventListener(type, filter, { capture: true });
}

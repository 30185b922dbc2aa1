// The keyboard. index.html and docs/annotate.md list these keys.

const TOOLS = { b: "box", a: "add", s: "subtract", d: "brush", e: "eraser", h: "pan" };
const BUTTONS = {
  " ": "play", n: "new", w: "worst", f: "fit", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out",
  "?": "help", delete: "forget", backspace: "forget",
  i: "in", o: "out", t: "shot", x: "whole", c: "cut", j: "track-back", k: "track-one", l: "track-on",
};
const REPEATING = ["arrowleft", "arrowright", "[", "]", "+", "=", "-"];

export function listenToKeys(actions) {
  const press = (id) => () => document.getElementById(id).click();

  function actionOf(key, { shiftKey, ctrlKey, metaKey, altKey }) {
    if ((ctrlKey || metaKey) && !altKey) return { z: press(shiftKey ? "redo" : "undo"), y: press("redo") }[key];
    if (altKey && !"[]".includes(key)) return undefined; // Many keyboards need Alt for brackets.
    if (key in TOOLS) return () => actions.choose(TOOLS[key]);
    if (key in BUTTONS) return press(BUTTONS[key]);
    if (/^[1-9]$/.test(key)) return () => actions.selectRow(key - 1);
    return {
      arrowleft: () => actions.step(shiftKey ? -10 : -1),
      arrowright: () => actions.step(shiftKey ? 10 : 1),
      arrowup: () => actions.toKeyframe(-1),
      arrowdown: () => actions.toKeyframe(1),
      home: () => actions.step(-Infinity),
      end: () => actions.step(Infinity),
      "[": () => actions.scaleBrush(-1),
      "]": () => actions.scaleBrush(1),
      m: actions.toggleMasks,
      v: actions.nextView,
      u: press(shiftKey ? "absent-range" : "absent"),
      enter: actions.propagate,
      escape: actions.stop,
    }[key];
  }

  document.addEventListener("keydown", (event) => {
    const [key, target] = [event.key.toLowerCase(), event.target];
    if (document.querySelector("dialog[open]") || event.isComposing) return;
    if (target.matches("input[type=number]") && /^[a-z ]$/.test(key) && !event.ctrlKey && !event.metaKey) {
      target.blur(); // No number has a letter, so it is meant as a shortcut.
    } else if (target.matches("input")) {
      if (key === "escape") target.dispatchEvent(new Event("revert"));
      if (key === "enter" || key === "escape") target.blur();
      return;
    }
    if (target.matches("button") && (key === " " || key === "enter")) return;
    const action = actionOf(key, event);
    if (!action) return;
    event.preventDefault();
    if (!event.repeat || REPEATING.includes(key)) action();
  });

  // What the mouse has used gives the keys back, so that Space plays and does not press it again.
  document.addEventListener("click", (event) => {
    if (event.detail) event.target.closest("button, input[type=range], aside input[type=checkbox]")?.blur();
  });
  // So does a text field, at a press on the picture or the timeline. Its value is sent before that gesture.
  for (const canvas of document.querySelectorAll("canvas")) {
    canvas.addEventListener("pointerdown", () => document.activeElement.blur());
  }
  for (const dialog of document.querySelectorAll("dialog")) {
    dialog.addEventListener("close", () => document.activeElement.blur());
  }
}

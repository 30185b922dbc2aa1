// What both canvases need.

/** The context of a cleared canvas that has the screen's resolution, in units of CSS pixels. */
export function cleared(canvas) {
  const size = [canvas.clientWidth, canvas.clientHeight].map((side) => Math.round(side * devicePixelRatio));
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
  return pen;
}

/** A function that has `draw` called before the next repaint, once. A resize calls it too. */
export function scheduled(canvas, draw) {
  let waiting = false;
  const request = () => {
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      draw();
    });
  };
  new ResizeObserver(request).observe(canvas);
  return request;
}

export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

// A slice's panes share one zoom and one position. Positions are shares of a pane's side.
const MOST_ZOOM = 32, ZOOM_STEP = 2, PAN_STEP = 0.1, WHEEL_PIXELS_PER_STEP = 200;
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

for (const image of document.querySelectorAll("[data-copy]")) {
  image.src = document.getElementById(image.dataset.copy).src;
}

for (const viewer of document.querySelectorAll(".viewer")) {
  let zoom = 1, x = 0, y = 0;

  function pan(dx, dy) {
    x = clamp(x + dx, 1 - zoom, 0);
    y = clamp(y + dy, 1 - zoom, 0);
    viewer.style.setProperty("--view", `translate(${100 * x}%, ${100 * y}%) scale(${zoom})`);
    viewer.classList.toggle("zoomed", zoom > 1);
    viewer.querySelector("output").value = `${+zoom.toFixed(1)}×`;
  }

  function magnify(factor, atX = 0.5, atY = 0.5) {
    const before = zoom;
    zoom = clamp(zoom * factor, 1, MOST_ZOOM);
    pan((x - atX) * (zoom / before - 1), (y - atY) * (zoom / before - 1));
  }

  const keys = {
    "+": () => magnify(ZOOM_STEP),
    "=": () => magnify(ZOOM_STEP),
    "-": () => magnify(1 / ZOOM_STEP),
    "0": () => magnify(0),
    ArrowLeft: () => pan(PAN_STEP, 0),
    ArrowRight: () => pan(-PAN_STEP, 0),
    ArrowUp: () => pan(0, PAN_STEP),
    ArrowDown: () => pan(0, -PAN_STEP),
  };
  for (const button of viewer.querySelectorAll("[data-key]")) button.onclick = keys[button.dataset.key];

  const slider = viewer.querySelector(".wiper");
  if (slider) {
    slider.oninput = () => viewer.style.setProperty("--wipe", `${slider.value}%`);
    slider.oninput();
  }

  for (const pane of viewer.querySelectorAll(".pane")) {
    let last = null;
    const place = (event) => {
      const box = pane.getBoundingClientRect();
      return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
    };
    pane.onkeydown = (event) => {
      const forBrowser = event.ctrlKey || event.metaKey || (zoom === 1 && event.key.startsWith("Arrow"));
      if (forBrowser || !keys[event.key]) return;
      event.preventDefault();
      keys[event.key]();
    };
    pane.ondblclick = (event) => magnify(ZOOM_STEP, ...place(event));
    pane.onwheel = (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      magnify(ZOOM_STEP ** (-event.deltaY / WHEEL_PIXELS_PER_STEP), ...place(event));
    };
    pane.onpointerdown = (event) => {
      if (event.button || !event.isPrimary) return;
      last = place(event);
      pane.setPointerCapture(event.pointerId);
    };
    pane.onpointermove = (event) => {
      if (!last || !event.isPrimary) return;
      const now = place(event);
      if (zoom > 1) {
        pan(now[0] - last[0], now[1] - last[1]);
      } else if (pane.querySelector(".wipe")) {
        slider.value = 100 * now[0];
        slider.oninput();
      }
      last = now;
    };
    pane.onlostpointercapture = () => (last = null);
  }
}

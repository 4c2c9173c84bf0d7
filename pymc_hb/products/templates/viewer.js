// The map. Its state is the pixel in the middle and a zoom, so a resize keeps the view.
const byId = (id) => document.getElementById(id);
const [view, scene] = [byId("view"), byId("scene")];
const page = JSON.parse(scene.dataset.page);
const { columns, rows } = page;
const at = { x: columns / 2, y: rows / 2, zoom: 1 };

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const fitting = () => Math.min(view.clientWidth / columns, view.clientHeight / rows) || 1;
const scale = () => at.zoom * fitting();
const upright = (row) => (page.flipped ? rows - row : row);

function place() {
  at.zoom = clamp(at.zoom, 0.5, Math.max(60 / fitting(), 4));
  [at.x, at.y] = [clamp(at.x, 0, columns), clamp(at.y, 0, rows)];
  Object.assign(scene.style, {
    width: `${columns * scale()}px`,
    height: `${rows * scale()}px`,
    left: `${view.clientWidth / 2 - at.x * scale()}px`,
    top: `${view.clientHeight / 2 - at.y * scale()}px`,
  });
  if (page.metres) {
    const most = page.metres / scale() * 120;
    const power = 10 ** Math.floor(Math.log10(most));
    const length = +(power * ([5, 2].find((step) => step * power <= most) ?? 1)).toPrecision(1);
    byId("scale").style.width = `${length / page.metres * scale()}px`;
    byId("scale").textContent = length >= 1000 ? `${length / 1000} km` : `${length} m`;
  }
}

function goTo(x, y, zoom) {
  Object.assign(at, { x, y, zoom });
  place();
}

function pixelUnder(clientX, clientY) {
  const box = scene.getBoundingClientRect();
  return [(clientX - box.left) / scale(), (clientY - box.top) / scale()];
}

const pan = (right, down) => goTo(at.x - right / scale(), at.y - down / scale(), at.zoom);

function zoom(factor, [x, y] = [at.x, at.y]) {
  const before = at.zoom;
  goTo(at.x, at.y, before * factor);
  goTo(x + (at.x - x) * before / at.zoom, y + (at.y - y) * before / at.zoom, at.zoom);
}

const showAll = () => goTo(columns / 2, rows / 2, 1);
byId("all").onclick = showAll;
byId("nearer").onclick = () => zoom(2);
byId("further").onclick = () => zoom(0.5);

// A trackpad sends many small steps, and its pinch comes with the control key.
view.addEventListener("wheel", (event) => {
  event.preventDefault();
  const steps = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 5 : 1);
  zoom(Math.exp(-clamp(steps, -250, 250) / 450), pixelUnder(event.clientX, event.clientY));
  pan(-event.deltaX, 0);
}, { passive: false });

const KEYS = {
  ArrowLeft: () => pan(60, 0), ArrowRight: () => pan(-60, 0),
  ArrowUp: () => pan(0, 60), ArrowDown: () => pan(0, -60),
  "+": () => zoom(2), "=": () => zoom(2), "-": () => zoom(0.5), Home: showAll,
};
view.onkeydown = (event) => {
  if (!(event.key in KEYS) || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  KEYS[event.key]();
  describe(at.x, at.y);
};

const pointers = new Map();

function grip() {
  const [first, second = first] = pointers.values();
  const [x, y] = [(first[0] + second[0]) / 2, (first[1] + second[1]) / 2];
  return { x, y, span: Math.hypot(first[0] - second[0], first[1] - second[1]) };
}

view.onpointerdown = (event) => {
  view.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, [event.clientX, event.clientY]);
  describe(...pixelUnder(event.clientX, event.clientY));
};
view.onpointermove = (event) => {
  if (!pointers.has(event.pointerId)) return describe(...pixelUnder(event.clientX, event.clientY));
  const before = grip();
  pointers.set(event.pointerId, [event.clientX, event.clientY]);
  const after = grip();
  pan(after.x - before.x, after.y - before.y);
  if (before.span && after.span) zoom(after.span / before.span, pixelUnder(after.x, after.y));
};
view.onpointerup = view.onpointercancel = (event) => pointers.delete(event.pointerId);

// Four planes of bytes: the first and the second name's position, and their percentages.
let planes;
const packed = Uint8Array.from(atob(page.planes), (letter) => letter.charCodeAt(0));
new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate")))
  .arrayBuffer().then((buffer) => { planes = new Uint8Array(buffer); });

function coordinates(column, row) {
  const pixel = `row ${row}, column ${column}`;
  if (!page.transform) return pixel;
  const [a, b, c, d, e, f] = page.transform;
  const digits = clamp(1 - Math.floor(Math.log10(Math.hypot(a, d))), 0, 8);
  const [x, y] = [column + 0.5, row + 0.5];
  return `x ${(a * x + b * y + c).toFixed(digits)}, y ${(d * x + e * y + f).toFixed(digits)} (${pixel})`;
}

function describe(x, y) {
  const [column, row] = [x, upright(y)].map((value) => Math.floor(value / page.step));
  const [width, height] = [columns / page.step, rows / page.step];
  if (!planes || column < 0 || row < 0 || column >= width || row >= height) return;
  const [first, second, share, otherShare] =
    [0, 1, 2, 3].map((plane) => planes[(plane * height + row) * width + column]);
  let text = page.names[first] ?? "No data";
  if (share <= 100 && first in page.names) text += ` ${share}%`;
  if (share <= 100 && second in page.names) text += `, then ${page.names[second]} ${otherShare}%`;
  byId("pixel").textContent = `${text}. At ${coordinates(column * page.step, row * page.step)}.`;
}

for (const slider of document.querySelectorAll("input[data-layer]")) {
  slider.oninput = () => {
    byId(`layer-${slider.dataset.layer}`).style.opacity = slider.value;
    byId(`legend-${slider.dataset.layer}`).hidden = slider.value === "0";
  };
  slider.oninput();
}

new ResizeObserver(place).observe(view);
place();

const view = document.getElementById("view");
const scene = document.getElementById("scene");
const mark = document.getElementById("mark");
const bar = document.getElementById("scale");
const [columns, rows] = [+scene.dataset.columns, +scene.dataset.rows];
let scale, left, top_;

const fitting = () => Math.min(view.clientWidth / columns, view.clientHeight / rows);

function place() {
  Object.assign(scene.style, {
    width: `${columns * scale}px`, height: `${rows * scale}px`, left: `${left}px`, top: `${top_}px`,
  });
  if (bar) {
    const most = bar.dataset.metres / scale * 120;
    const power = 10 ** Math.floor(Math.log10(most));
    const length = +(power * ([5, 2].find((step) => step * power <= most) ?? 1)).toPrecision(1);
    bar.style.width = `${length / bar.dataset.metres * scale}px`;
    bar.textContent = length >= 1000 ? `${length / 1000} km` : `${length} m`;
  }
}

function centre(x, y, newScale) {
  scale = newScale;
  left = view.clientWidth / 2 - x * scale;
  top_ = view.clientHeight / 2 - y * scale;
  place();
}

function zoom(factor, x = view.clientWidth / 2, y = view.clientHeight / 2) {
  const next = Math.min(Math.max(scale * factor, fitting() / 2), Math.max(60, fitting()));
  left = x - (x - left) * next / scale;
  top_ = y - (y - top_) * next / scale;
  scale = next;
  place();
}

const showAll = () => centre(columns / 2, rows / 2, fitting());
document.getElementById("all").onclick = showAll;
document.getElementById("nearer").onclick = () => zoom(2);
document.getElementById("further").onclick = () => zoom(0.5);

view.addEventListener("wheel", (event) => {
  event.preventDefault();
  const box = view.getBoundingClientRect();
  zoom(event.deltaY < 0 ? 1.25 : 0.8, event.clientX - box.left, event.clientY - box.top);
}, { passive: false });

view.onpointerdown = (down) => {
  const [x, y] = [down.clientX - left, down.clientY - top_];
  view.setPointerCapture(down.pointerId);
  view.onpointermove = (move) => {
    [left, top_] = [move.clientX - x, move.clientY - y];
    place();
  };
};
view.onlostpointercapture = () => { view.onpointermove = null; };

for (const slider of document.querySelectorAll("input[data-layer]")) {
  slider.oninput = () => {
    document.getElementById(`layer-${slider.dataset.layer}`).style.opacity = slider.value;
  };
  slider.oninput();
}

for (const button of document.querySelectorAll("button[data-row]")) {
  button.onclick = () => {
    const row = +button.dataset.row + 0.5;
    const [x, y] = [+button.dataset.column + 0.5, "flipped" in scene.dataset ? rows - row : row];
    const width = Math.max(5, 2 * Math.sqrt(+button.dataset.pixels));
    Object.assign(mark.style, {
      display: "block", left: `${100 * x / columns}%`, top: `${100 * y / rows}%`,
      width: `${100 * width / columns}%`,
    });
    centre(x, y, Math.max(fitting(), view.clientHeight / (5 * width)));
    view.scrollIntoView({ block: "nearest" });
  };
}

addEventListener("resize", showAll);
showAll();

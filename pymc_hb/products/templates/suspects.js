// The suspects, one at a time, and the reader's decisions on them.
const { suspects } = page;
let current = 0;
let decisions = {};
try {
  decisions = JSON.parse(localStorage.getItem(page.key)) ?? {};
} catch { /* Without storage, decisions last as long as the page. */ }

function drawSpectra(suspect) {
  const [given, suggested] = [suspect.given, suspect.suggested].map((id) => page.classes[id]);
  const lines = [given.spectrum, suggested.spectrum, suspect.spectrum].map((line) => line ?? []);
  const known = lines.flat().filter((value) => value !== null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  byId("spectra").hidden = !suspect.spectrum;
  ["given", "suggested", "own"].forEach((name, which) => {
    let move = "M";
    const steps = lines[which].map((value, i) => {
      if (page.bands.breaks.includes(i)) move = "M";
      if (value === null) return "";
      const step = `${move}${page.bands.places[i]} ${98 - 96 * (value - low) / (high - low || 1)}`;
      move = "L";
      return step;
    });
    byId(`spectrum-${name}`).setAttribute("d", steps.join(""));
  });
  byId("spectrum-given").style.stroke = given.color;
  byId("spectrum-suggested").style.stroke = suggested.color;
  byId("range").textContent = `Values from ${+low.toPrecision(3)} to ${+high.toPrecision(3)}.`;
}

function showDecisions() {
  byId("decision").value = decisions[suspects[current].patch] ?? "";
  for (const cell of document.querySelectorAll("td[data-patch]")) {
    const decision = decisions[cell.dataset.patch];
    cell.textContent = page.classes[decision]?.name ?? decision ?? "";
  }
  byId("decided").textContent = `${Object.values(decisions).filter(Boolean).length} decided`;
}

function showSuspect(position, isZoomed = true) {
  current = (position + suspects.length) % suspects.length;
  const suspect = suspects[current];
  byId("which").textContent = `Suspect ${current + 1} of ${suspects.length}: patch ${suspect.patch}`;
  byId("about").textContent = `${suspect.about} At ${coordinates(suspect.column, suspect.row)}.`;
  for (const role of ["given", "suggested"]) {
    byId(`${role}-name`).textContent = page.classes[suspect[role]].name;
    byId(`${role}-color`).style.background = page.classes[suspect[role]].color;
  }
  for (const path of byId("mark").children) path.setAttribute("d", suspect.outline);
  drawSpectra(suspect);
  showDecisions();
  if (isZoomed) {
    const [left, top, right, bottom] = suspect.box;
    const room = 3 * Math.max(right - left, bottom - top, 8);
    const fits = Math.min(view.clientWidth, view.clientHeight) / room / fitting();
    goTo((left + right) / 2, upright((top + bottom) / 2), Math.max(fits, 1));
    // A patch is judged by the image under it.
    const fader = document.querySelector("input[data-layer=classes]");
    if (fader?.value === "1" && byId("layer-image")) {
      fader.value = 0.3;
      fader.oninput();
    }
    byId("map").scrollIntoView({ block: "nearest" });
  }
}

function decide(decision) {
  decisions[suspects[current].patch] = decision;
  try {
    localStorage.setItem(page.key, JSON.stringify(decisions));
  } catch { /* As above. */ }
  showDecisions();
}

function download() {
  const quoted = (cell) => `"${String(cell).replaceAll('"', '""')}"`;
  const lines = suspects.map((suspect) => [
    suspect.patch, suspect.row, suspect.column, suspect.pixels, suspect.given,
    quoted(page.classes[suspect.given].cell), decisions[suspect.patch] ?? "",
  ].join(","));
  const header = "\ufeffpatch,row,column,pixels,given_class,given_name,decision";
  const href = URL.createObjectURL(new Blob([[header, ...lines, ""].join("\r\n")], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "decisions.csv" }).click();
}

if (suspects.length) {
  byId("previous").onclick = () => showSuspect(current - 1);
  byId("next").onclick = () => showSuspect(current + 1);
  byId("show").onclick = () => showSuspect(current);
  byId("keep").onclick = () => decide("keep");
  byId("drop").onclick = () => decide("drop");
  byId("accept").onclick = () => decide(String(suspects[current].suggested));
  byId("decision").onchange = (event) => decide(event.target.value);
  byId("download").onclick = download;
  for (const button of document.querySelectorAll("button[data-suspect]")) {
    button.onclick = () => showSuspect(+button.dataset.suspect);
  }
  showSuspect(0, false);
}

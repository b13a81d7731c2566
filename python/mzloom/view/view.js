// The viewer: the table of each kind of quantity, and the chromatograms and spectra of the chosen row.

const PAGE_RUNS = 12;
const DRAWN_PEPTIDES = 20;
const ISOTOPES = ["M", "M+1", "M+2"];
const TIME_AXIS = { field: "time", type: "quantitative", title: "Aligned time (s)", scale: { zero: false, nice: false } };
const HEIGHT_AXIS = { field: "height", type: "quantitative", title: null, axis: { format: "~s" } };
const ISOTOPE_KEY = "Solid lines are the raw isotopes: M in blue, M+1 in orange and M+2 in red. ";
const PEAK_KEY = "The solid line is the raw signal, and the dashed line the fitted peak. The grey band was quantified.";
const KEYS = {
  peptides: `${ISOTOPE_KEY}Dashed lines are the fitted peak, scaled to the reported area. ` +
    "The grey band was quantified, and a triangle marks a PSM.",
  features: `${ISOTOPE_KEY}Dashed lines are the fitted peaks. The grey band was quantified.`,
  peaks: PEAK_KEY,
  compounds: PEAK_KEY,
};

async function ask(path, query = {}) {
  const answer = await fetch(`${path}?${new URLSearchParams(query)}`);
  if (!answer.ok) throw new Error(await answer.text());
  return answer.json();
}

async function orExplain(place, work) {
  try {
    await work();
  } catch (error) {
    element("p", place, { className: "warning", textContent: error.message });
  }
}

function chromatogramSpec({ times, traces, bounds, marks, fits }) {
  const x = TIME_AXIS;
  const lines = (curves, mark) => ({
    data: {
      values: curves.flatMap((curve, line) =>
        curve.times.map((time, at) => ({ time, height: curve.heights[at], isotope: ISOTOPES[curve.isotope], line }))),
    },
    mark: { type: "line", strokeWidth: 1.3, ...mark },
    encoding: {
      x,
      y: HEIGHT_AXIS,
      color: { field: "isotope", scale: { domain: ISOTOPES }, legend: null },
      detail: { field: "line" },
    },
  });
  const band = {
    data: { values: bounds.map(([time, end]) => ({ time, end })) },
    mark: { type: "rect", color: "#ececec" },
    encoding: { x, x2: { field: "end" } },
  };
  const psms = {
    data: { values: marks.map((time) => ({ time })) },
    mark: { type: "point", shape: "triangle-down", filled: true, color: "#222", size: 60, y: -4 },
    encoding: { x },
  };
  const raw = lines(traces.map((heights, isotope) => ({ times, heights, isotope })), {});
  // An empty layer has no extent, which Vega complains of.
  const layer = [band, raw, lines(fits, { strokeDash: [3, 3], strokeWidth: 1 }), psms];
  return { width: 250, height: 125, layer: layer.filter(({ data }) => data.values.length) };
}

// The first trace of each run, in the colour of its group, or of the run if there is one group.
function overlaySpec(runs) {
  const by = new Set(runs.map(({ group }) => group)).size > 1 ? "group" : "run";
  const points = ({ run, group, times, traces }) => times.map((time, at) => ({ run, group, time, height: traces[0][at] }));
  return {
    width: 620,
    height: 200,
    data: { values: runs.flatMap(points) },
    mark: { type: "line", strokeWidth: 1.2, opacity: 0.85 },
    encoding: {
      x: TIME_AXIS,
      y: HEIGHT_AXIS,
      color: { field: by, title: null, scale: { scheme: palette } },
      detail: { field: "run" },
      tooltip: { field: "run" },
    },
  };
}

async function showPanel(panel, query) {
  const found = await ask("chromatogram", query);
  element("p", panel, { textContent: found.evidence });
  if (found.times.length) await draw(element("div", panel), chromatogramSpec(found));
  else element("p", panel, { textContent: "This run has no scans at that time." });
  panel.dataset.drawn = query.key;
  return { ...found, run: query.run };
}

async function showSpectra(place, level, key) {
  const labels = await ask("spectra", { level, key });
  if (!labels.length || !place.isConnected) return;
  const controls = element("div", place, { className: "controls" });
  element("h3", controls, { textContent: level === "peptides" ? "Spectra of its PSMs" : "Spectrum" });
  const list = element("select", controls, { ariaLabel: "Spectrum", hidden: labels.length < 2 });
  for (const label of labels) element("option", list, { textContent: label });
  const frame = element("div", place);
  list.onchange = () => {
    frame.replaceChildren();
    const [panel, number] = [element("div", frame, { className: "spectrum" }), list.selectedIndex];
    return orExplain(panel, async () => {
      const spec = await ask("spectrum", { level, key, number });
      if (spec.note) element("p", panel, { className: "note", textContent: spec.note });
      else await draw(panel, spec);
      panel.dataset.spectrum = `${key} ${number}`;
    });
  };
  await list.onchange();
}

// `rows` are the peptides of a protein or a site, or else the one row.
async function showChromatograms(place, level, rows) {
  const keys = rows.map(({ key }) => key);
  const controls = element("div", place, { className: "controls" });
  const keyList = element("select", controls, { hidden: keys.length < 2, ariaLabel: level === "peptides" ? "Peptide" : "Row" });
  for (const { name } of rows) element("option", keyList, { textContent: name });
  const ionList = element("select", controls, { ariaLabel: "Ion" });
  const filter = element("input", controls, { type: "search", placeholder: "Find a run", ariaLabel: "Find a run" });
  const back = element("button", controls, { textContent: "Earlier runs" });
  const next = element("button", controls, { textContent: "Later runs" });
  const status = element("span", controls, { className: "note" });
  element("p", place, { className: "note", textContent: KEYS[level] });
  const [frame, spectra] = [element("div", place), element("div", place)];
  let [key, ions, start] = [null, [], 0];

  async function turnTo(first) {
    start = first;
    frame.replaceChildren();
    const overlay = element("div", frame, { className: "overlay" });
    const panels = element("div", frame, { className: "panels" });
    const wanted = filter.value.toLowerCase();
    const runs = (ions[ionList.selectedIndex]?.runs ?? []).filter((run) => run.toLowerCase().includes(wanted));
    const shown = runs.slice(start, start + PAGE_RUNS);
    status.textContent = shown.length ? `Runs ${start + 1} to ${start + shown.length} of ${runs.length}` : "No runs";
    back.disabled = start === 0;
    next.disabled = start + PAGE_RUNS >= runs.length;
    const query = { level, key, ion: ionList.selectedIndex };
    // One at a time, so that the first is there at once and a page that was left costs no more.
    const drawn = [];
    for (const run of shown) {
      if (!panels.isConnected) return;
      const panel = element("figure", panels);
      element("h3", panel, { textContent: run });
      await orExplain(panel, async () => drawn.push(await showPanel(panel, { ...query, run })));
    }
    if (drawn.filter(({ times }) => times.length).length > 1) await draw(overlay, overlaySpec(drawn));
    else overlay.remove();
  }

  async function chooseKey() {
    const asked = keys[keyList.selectedIndex];
    const found = await ask("ions", { level, key: asked });
    if (asked !== keys[keyList.selectedIndex]) return;
    [key, ions] = [asked, found];
    ionList.replaceChildren();
    for (const { label } of ions) element("option", ionList, { textContent: label });
    spectra.replaceChildren();
    const below = element("div", spectra);
    await turnTo(0);
    await orExplain(below, () => showSpectra(below, level, asked));
  }

  keyList.onchange = () => orExplain(frame, chooseKey);
  ionList.onchange = filter.oninput = () => turnTo(0);
  back.onclick = () => turnTo(start - PAGE_RUNS);
  next.onclick = () => turnTo(start + PAGE_RUNS);
  await chooseKey();
}

async function showLevel(level) {
  for (const button of tabs.children) button.ariaPressed = button.value === level;
  const index = await ask("index", { level });
  await explorer(root, index, (row, place) => orExplain(place, async () => {
    const key = index.key[row];
    const { values, peptides } = await ask("values", { level, key });
    const [charts, chromatograms] = [element("div", place), element("div", place)];
    const [kind, rows] = ["proteins", "sites"].includes(level) ? ["peptides", peptides] : [level, [{ key, name: key }]];
    await Promise.all([
      hasSpectra && rows.length && showChromatograms(chromatograms, kind, rows),
      drawValues(charts, index, values, peptides.slice(0, DRAWN_PEPTIDES), palette),
    ]);
  })).ready;
}

const [tabs, root] = [document.getElementById("levels"), document.getElementById("explorer")];
const { levels, palette, hasSpectra } = await ask("levels");
for (const level of levels) {
  const button = element("button", tabs, { value: level, textContent: level[0].toUpperCase() + level.slice(1) });
  button.onclick = () => orExplain(root, () => showLevel(level));
}
await orExplain(root, () => showLevel(levels[0]));

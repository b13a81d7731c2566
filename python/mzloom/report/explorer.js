// The searchable table, and the charts of the row that is chosen. Text is only ever set as text.

const PAGE_ROWS = 12;
const NAMED_SAMPLES = 40;
const MIN_SPAN = 2; // In log2, so that a change of a few percent does not fill a chart.
const EVIDENCE_SHAPES = {
  msms: "circle",
  transfer: "triangle-up",
  "msms, cut off": "square",
  "transfer, cut off": "triangle-down",
  "cut off": "cross",
  unknown: "diamond",
};

function element(tag, parent, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function draw(parent, spec) {
  const config = {
    view: { stroke: null },
    axis: { gridColor: "#eee", titleFontWeight: "normal", tickCount: 6 },
    legend: { labelLimit: 260, titleFontWeight: "normal" },
  };
  return vegaEmbed(parent, { config, ...spec }, { actions: false, renderer: "canvas" });
}

function tableColumns(index, contrast) {
  const number = (value, digits) => (value === null ? "" : value.toFixed(digits));
  const columns = [
    { title: "Name", values: index.name },
    { title: "Description", values: index.description },
    { title: "Key", values: index.key },
    { title: index.by === "run" ? "Runs" : "Samples", values: index.found, falling: true },
    { title: "Mean log2", values: index.mean, falling: true, text: (value) => number(value, 1) },
    ...index.details.map((column) => ({ ...column, text: (value) => (value === index.maxBlankRatio ? "∞" : value ?? "") })),
  ];
  if (contrast) {
    const q = (value) => (value !== null && value < 1e-3 ? value.toExponential(1) : number(value, 3));
    columns.push(
      { title: "log2 fold change", values: contrast.fold, falling: true, text: (v) => number(v, 2) },
      { title: "q-value", values: contrast.q, text: q },
      { title: "Only in", values: contrast.only },
    );
  }
  const repeatsName = index.key.every((key, row) => key === index.name[row]);
  return columns.filter(({ values }) =>
    values === index.key ? !repeatsName : values.some((value) => value !== null && value !== ""));
}

// `onChoose` gets a row's number and the element to fill. Returns a function that chooses by key.
function explorer(root, index, onChoose) {
  root.replaceChildren();
  const controls = element("div", root, { className: "controls" });
  const search = element("input", controls, { type: "search", placeholder: "Search", ariaLabel: "Search" });
  const contrasts = element("select", controls, { hidden: index.contrasts.length < 2, ariaLabel: "Contrast" });
  for (const { name } of index.contrasts) element("option", contrasts, { textContent: name });
  const back = element("button", controls, { textContent: "Previous" });
  const next = element("button", controls, { textContent: "Next" });
  const status = element("span", controls, { className: "note" });
  const table = element("table", element("figure", root), { className: "rows" });
  const detail = element("div", root, { className: "detail" });
  const texts = index.key.map((key, row) => `${key} ${index.name[row]} ${index.description[row]}`.toLowerCase());
  const state = { sortBy: index.contrasts.length ? "q-value" : null, reversed: false, start: 0, chosen: null, rows: [] };
  let columns = [];

  function arrange() {
    columns = tableColumns(index, index.contrasts[contrasts.selectedIndex]);
    const words = search.value.toLowerCase().split(/\s+/);
    state.rows = [...texts.keys()].filter((row) => words.every((word) => texts[row].includes(word)));
    const column = columns.find(({ title }) => title === state.sortBy);
    if (column) {
      const sign = state.reversed === Boolean(column.falling) ? 1 : -1;
      const isEmpty = (value) => value === null || value === "";
      state.rows.sort((a, b) => {
        const [x, y] = [column.values[a], column.values[b]];
        return isEmpty(x) - isEmpty(y) || sign * (x < y ? -1 : x > y ? 1 : 0);
      });
    }
    turnTo(0);
  }

  function turnTo(start) {
    state.start = start;
    table.replaceChildren();
    const head = element("tr", element("thead", table));
    for (const { title, falling } of columns) {
      const cell = element("th", head);
      if (title === state.sortBy) cell.ariaSort = state.reversed === Boolean(falling) ? "ascending" : "descending";
      element("button", cell, { textContent: title }).onclick = () => {
        Object.assign(state, { reversed: title === state.sortBy && !state.reversed, sortBy: title });
        arrange();
      };
    }
    const body = element("tbody", table);
    const q = index.contrasts[contrasts.selectedIndex]?.q;
    const shown = state.rows.slice(start, start + PAGE_ROWS);
    for (const row of shown) {
      const line = element("tr", body, { tabIndex: 0, onclick: () => choose(row) });
      line.onkeydown = (event) => event.key === "Enter" && choose(row);
      line.classList.toggle("chosen", row === state.chosen);
      line.classList.toggle("significant", Boolean(q) && q[row] !== null && q[row] <= index.fdr);
      for (const { values, text } of columns) {
        const content = text ? text(values[row]) : values[row] ?? "";
        element("td", line, { textContent: content, title: content });
      }
    }
    const count = (number) => number.toLocaleString("en");
    const some = index.total > texts.length ? `, among the first ${count(texts.length)} of ${count(index.total)}` : "";
    const range = shown.length ? `${count(start + 1)} to ${count(start + shown.length)} of ${count(state.rows.length)}` : "No";
    status.textContent = `${range} ${index.noun}${some}`;
    back.disabled = start === 0;
    next.disabled = start + PAGE_ROWS >= state.rows.length;
  }

  async function choose(row) {
    state.chosen = row;
    turnTo(state.start);
    // A new element each time, so that a slow answer for an earlier row is drawn out of sight.
    detail.replaceChildren();
    const place = element("div", detail);
    element("h3", place, { textContent: `${index.name[row]} ${index.description[row]}`.trim() });
    await onChoose(row, place);
    place.dataset.key = index.key[row];
  }

  search.oninput = contrasts.onchange = arrange;
  back.onclick = () => turnTo(state.start - PAGE_ROWS);
  next.onclick = () => turnTo(state.start + PAGE_ROWS);
  arrange();
  const ready = state.rows.length ? choose(state.rows[0]) : Promise.resolve();
  async function chooseKey(key) {
    if (!index.key.includes(key)) return;
    await choose(index.key.indexOf(key));
    detail.scrollIntoView({ block: "nearest" });
  }
  return { ready, chooseKey };
}

// `values` and each peptide's `values` are pairs of a sample's number and a log2 intensity.
// In a protein's `values`, its count of peptides and its evidence follow.
async function drawValues(parent, index, values, peptides, palette) {
  const named = index.samples.length <= NAMED_SAMPLES;
  const point = ([at, y]) => ({ at: at + 1, sample: index.samples[at], label: index.labels[at], group: index.groups[at], y });
  const x = named
    ? { field: "label", title: null, scale: { domain: index.labels }, axis: { labelAngle: -40, labelLimit: 150 } }
    : { field: "at", type: "quantitative", title: "In the design's order", scale: { domain: [0, index.samples.length + 1], nice: false } };
  function y(pairs) {
    const [low, high] = [Math.min, Math.max].map((end) => pairs.reduce((most, [, value]) => end(most, value), pairs[0]?.[1] ?? 0));
    const margin = Math.max(0, MIN_SPAN - (high - low)) / 2;
    const scale = { domain: [low - margin, high + margin], zero: false, padding: 10 };
    return { field: "y", type: "quantitative", title: "log2 intensity", scale };
  }
  const tooltip = [{ field: "sample" }, { field: "y", title: "log2", format: ".2f" }];
  const size = { width: 400, height: 220 };
  const charts = element("div", parent, { className: "charts" });
  if (!values.length) return;
  const groups = { domain: [...new Set(index.groups)].sort(), scheme: palette };
  const points = values.map((value) => ({ ...point(value), count: value[2], evidence: value[3] ?? "unknown" }));
  const color = { field: "group", title: "Group", scale: groups, legend: groups.domain.length > 1 ? {} : null };
  const encoding = { x, y: y(values), tooltip: [...tooltip], color };
  if (points[0].count !== undefined) encoding.tooltip.push({ field: "count", title: "peptides" });
  if (points.some(({ evidence }) => evidence !== "unknown")) {
    const domain = Object.keys(EVIDENCE_SHAPES).filter((kind) => points.some(({ evidence }) => evidence === kind));
    const scale = { domain, range: domain.map((kind) => EVIDENCE_SHAPES[kind]) };
    encoding.shape = { field: "evidence", title: "Evidence", scale, legend: { symbolFillColor: "#555" } };
    encoding.tooltip.push({ field: "evidence" });
  }
  if (index.samples.length > 1) await draw(element("div", charts), {
    ...size,
    data: { values: points },
    mark: { type: "point", filled: true, size: named ? 90 : 22, opacity: 0.9 },
    encoding,
  });
  if (!peptides.length) return;
  const label = ({ name, unique }) => (unique ? name : `${name} (shared)`);
  await draw(element("div", charts), {
    ...size,
    data: { values: peptides.flatMap((one) => one.values.map((pair) => ({ ...point(pair), peptide: label(one) }))) },
    mark: { type: "line", strokeWidth: named ? 1 : 0, point: { size: named ? 25 : 8 } },
    encoding: {
      x,
      y: y(peptides.flatMap((one) => one.values)),
      tooltip: [{ field: "peptide" }, ...tooltip],
      color: { field: "peptide", title: "Peptides", sort: null, scale: { scheme: "category20" } },
    },
  });
}

// Draws the report's charts, and fills its table from the values that the file holds.

const read = (id) => JSON.parse(document.getElementById(id).textContent);
const [specs, index] = [read("specs"), read("rows")];

function unpacked({ samples, packed, steps, support, evidence, mostPeptides }) {
  const decoded = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const [values, codes] = [new DataView(decoded(packed).buffer), support && decoded(support)];
  function supportAt(at) {
    if (!codes) return [];
    const count = Math.floor(codes[at] / evidence.length);
    return [count < mostPeptides ? count : `${count} or more`, evidence[codes[at] % evidence.length]];
  }
  const valueAt = (at) => [values.getUint16(2 * at, true) / steps, ...supportAt(at)];
  return (row) => samples
    .map((sample, column) => [sample, ...valueAt(row * samples.length + column)])
    .filter(([, value]) => value > 0);
}

function startTable() {
  const valuesOf = unpacked(index.values);
  const peptideValues = index.peptides && unpacked(index.peptides);
  return explorer(document.getElementById("explorer"), index, (row, place) => {
    const { row: owners = [], name, unique } = index.peptides ?? {};
    const peptides = [...owners.keys()]
      .filter((at) => owners[at] === row)
      .map((at) => ({ name: name[at], unique: unique[at], values: peptideValues(at) }));
    return drawValues(place, index, valuesOf(row), peptides, index.palette);
  });
}

const table = index && startTable();
await table?.ready;
for (const [id, spec] of Object.entries(specs)) {
  const { view } = await vegaEmbed(document.getElementById(id), spec, { actions: false, renderer: "canvas" });
  if (id.startsWith("volcano")) view.addEventListener("click", (_, item) => table?.chooseKey(item?.datum?.key));
  // Let the browser show each chart as it is ready.
  await new Promise((resolve) => setTimeout(resolve));
}
document.body.dataset.drawn = Object.keys(specs).length;

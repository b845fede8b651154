// Rows as a graph. Three columns of which the second holds predicates are facts; otherwise the first
// column leads to each other one.

export const MOST_ROWS = 150;
const [WIDTH, HEIGHT] = [680, 400];

function shape(name, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  Object.entries(attributes).forEach(([key, value]) => made.setAttribute(key, value));
  made.append(...children);
  return made;
}

const short = (text) => (text.length > 24 ? text.slice(0, 23) + "…" : text);

// Nodes repel each other and edges pull, from a fixed start, so one answer always looks the same.
function arrange(nodes, edges) {
  const gap = Math.sqrt((WIDTH * HEIGHT) / nodes.length) * 0.7;
  nodes.forEach((node, at) => Object.assign(node, { x: Math.cos(at * 2.4) * gap * Math.sqrt(at), y: Math.sin(at * 2.4) * gap * Math.sqrt(at) }));
  for (let heat = 40; heat > 0.5; heat *= 0.97) {
    const push = (a, b, force) => {
      const [dx, dy] = [a.x - b.x, a.y - b.y];
      const distance = Math.hypot(dx, dy) || 1;
      a.dx += (dx / distance) * force(distance);
      a.dy += (dy / distance) * force(distance);
    };
    nodes.forEach((node) => Object.assign(node, { dx: -node.x / 2, dy: -node.y / 2 }));
    nodes.forEach((a) => nodes.forEach((b) => push(a, b, (distance) => (gap * gap) / distance)));
    edges.forEach(({ from, to }) => [[from, to], [to, from]].forEach(([a, b]) => push(a, b, (distance) => (-distance * distance) / gap)));
    for (const node of nodes) {
      const step = Math.min(1, heat / (Math.hypot(node.dx, node.dy) || 1));
      [node.x, node.y] = [node.x + node.dx * step, node.y + node.dy * step];
    }
  }
  for (const [axis, size, margin] of [["x", WIDTH, 95], ["y", HEIGHT, 35]]) {
    const places = nodes.map((node) => node[axis]);
    const [low, span] = [Math.min(...places), Math.max(...places) - Math.min(...places)];
    nodes.forEach((node) => (node[axis] = span ? margin + ((node[axis] - low) / span) * (size - 2 * margin) : size / 2));
  }
}

export function graph({ columns, rows }) {
  const [nodes, edges] = [new Map(), []];
  const nodeOf = (cell) => nodes.get(cell.text) ?? nodes.set(cell.text, { cell }).get(cell.text);
  const areFacts = columns.length === 3 && /^(p|pred|predicate)$/.test(columns[1]);
  for (const row of rows.slice(0, MOST_ROWS).filter((row) => row[0])) {
    const from = nodeOf(row[0]);
    const links = areFacts ? [[row[1]?.text ?? "", row[2]]] : columns.map((name, at) => [name, row[at]]).slice(1);
    links.filter(([, cell]) => cell).forEach(([label, cell]) => edges.push({ from, to: nodeOf(cell), label }));
  }
  arrange([...nodes.values()], edges);
  const tip = shape("marker", { id: "tip", viewBox: "0 0 8 8", refX: 15, refY: 4, markerWidth: 8, markerHeight: 8, orient: "auto" },
    shape("path", { d: "M0 0L8 4L0 8z", fill: "#888" }));
  const lines = edges.map(({ from, to }) => shape("line", { x1: from.x, y1: from.y, x2: to.x, y2: to.y, "marker-end": "url(#tip)" }));
  const labels = edges.map(({ from, to, label }) => shape("text", { class: "edge", x: (from.x + to.x) / 2, y: (from.y + to.y) / 2 }, short(label)));
  const dots = [...nodes.values()].map(({ x, y, cell }) => {
    const dot = shape("g", {}, shape("title", {}, cell.text), shape("circle", { cx: x, cy: y, r: 6 }), shape("text", { x, y: y - 11 }, short(cell.text)));
    dot.onclick = cell.open;
    return dot;
  });
  return shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img" }, tip, ...lines, ...labels, ...dots);
}

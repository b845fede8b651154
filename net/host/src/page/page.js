// A cell is `{text, open}`: how a value is shown, and what shows its facts. Text is only ever appended as text.

import { graph, MOST_ROWS as GRAPH_ROWS } from "./graph.js";

const TABLE_ROWS = 1000;
const CHANGE_LINES = 100;
const PAUSE_MS = 2000;
const $ = (id) => document.getElementById(id);
const drafts = {
  kc3: "%{where: [[subject = ?, predicate = ?, object = ?]], limit: 100}",
  sparql: "SELECT * WHERE { ?subject ?predicate ?object } LIMIT 100",
};
let [language, answer, running] = ["kc3", null, null];

function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

// Numbers keep their digits, which JavaScript's own would round.
const parse = (text) => JSON.parse(text, (_, value, context) => (typeof value === "number" && context ? JSON.rawJSON(context.source) : value));

async function request(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, { ...options, headers: { ...options.headers, ...(token && { authorization: `Bearer ${token}` }) } });
  if (response.status === 401) $("login").hidden = false;
  if (response.ok) return response;
  const { message, hint } = await response.json();
  throw new Error(hint ? `${message}\n${hint}` : message);
}

const shown = (value) => (typeof value === "string" ? value : value?.$kc3 ?? JSON.stringify(value));

async function askKc3(query, params, signal) {
  const response = await request("query", { method: "POST", body: JSON.stringify({ query, params }), signal });
  const { columns, rows } = parse(await response.text());
  const facts = (subject) => askKc3(`%{where: [[^ subject, predicate = ?, object = ?]], limit: ${TABLE_ROWS}}`, { subject });
  const cell = (value) => (value === null ? null : { text: shown(value), open: () => showSubject(shown(value), facts(value)) });
  return { columns, rows: rows.map((row) => row.map(cell)) };
}

// A term as SPARQL's tables and N-Triples write it.
function termCell(term) {
  const text = term.replace(/^<urn:kc3:sym:(.*)>$/, "kc3:$1");
  const facts = () => (term.startsWith("_:") ? askKc3("[[^ node, predicate = ?, object = ?]]", { node: { $kc3: `:"${term}"` } })
    : askSparql(`SELECT ?predicate ?object { ${term} ?predicate ?object } LIMIT ${TABLE_ROWS}`));
  return term ? { text, open: () => showSubject(text, facts()) } : null;
}

async function askSparql(query, signal) {
  const headers = { "content-type": "application/sparql-query", accept: "text/tab-separated-values, application/n-triples" };
  const response = await request("sparql", { method: "POST", body: query, headers, signal });
  const lines = (await response.text()).replace(/\n$/, "").split("\n");
  if (response.headers.get("content-type").includes("n-triples")) {
    return { columns: ["subject", "predicate", "object"], rows: lines.filter(Boolean).map((line) => line.match(/^(\S+) (\S+) (.*) \.$/s).slice(1).map(termCell)) };
  }
  if (/^(true|false)$/.test(lines[0])) return { columns: ["answer"], rows: [[{ text: lines[0] }]] };
  return { columns: lines[0].split("\t").map((name) => name.slice(1)), rows: lines.slice(1).map((line) => line.split("\t").map(termCell)) };
}

function table({ columns, rows }) {
  const content = (cell) => (cell?.open ? element("button", { type: "button", onclick: cell.open }, cell.text) : cell?.text ?? "");
  const line = (row) => element("tr", {}, ...row.map((cell) => element("td", {}, content(cell))));
  return element("table", {}, element("tr", {}, ...columns.map((name) => element("th", {}, name))), ...rows.slice(0, TABLE_ROWS).map(line));
}

const quiet = (text) => element("p", { className: "quiet" }, text);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

async function showSubject(name, facts) {
  const content = await facts.then((found) => (found.rows.length ? table(found) : quiet("It is the subject of no fact.")), (error) => quiet(error.message));
  $("subject-name").textContent = name;
  $("subject").replaceChildren(content);
}

function showAnswer() {
  if (!answer) return;
  const [draw, most] = $("as-graph").checked ? [graph, GRAPH_ROWS] : [table, TABLE_ROWS];
  $("outcome").textContent = counted(answer.rows.length, "row") + (answer.rows.length > most ? `, of which ${most} are shown` : "");
  $("result").replaceChildren(draw(answer));
}

// A new query ends the one before it.
async function run() {
  running?.abort();
  const { signal } = (running = new AbortController());
  [$("outcome").textContent, $("error").hidden, answer] = ["running…", true, null];
  $("result").replaceChildren();
  try {
    answer = await (language === "kc3" ? askKc3($("query").value, {}, signal) : askSparql($("query").value, signal));
    showAnswer();
  } catch (error) {
    if (!signal.aborted) [$("outcome").textContent, $("error").textContent, $("error").hidden] = ["", error.message, false];
  }
}

function showChange({ added = [], removed = [] }) {
  for (const [facts, className, sign] of [[removed, "removed", "−"], [added, "added", "+"]]) {
    facts.slice(-CHANGE_LINES).forEach((fact) => $("changes").prepend(element("li", { className }, `${sign} ${fact.map(shown).join("  ")}`)));
  }
  [...$("changes").children].slice(CHANGE_LINES).forEach((line) => line.remove());
}

// `EventSource` cannot send a token.
async function followChanges() {
  const reader = (await request("changes")).body.pipeThrough(new TextDecoderStream()).getReader();
  $("live").textContent = "live";
  for (let rest = "", piece; !(piece = await reader.read()).done; ) {
    const lines = piece.value.split("\n");
    lines[0] = rest + lines[0];
    rest = lines.pop();
    lines.filter((line) => line.startsWith("data: ")).forEach((line) => showChange(parse(line.slice(6))));
  }
}

async function showStatus() {
  const { facts, peers, members } = await (await request("status")).json();
  const others = (members ?? peers ?? []).map(({ address, state }) => [{ text: address }, { text: state }]);
  $("size").textContent = counted(facts, "fact");
  $("network-name").textContent = members ? "Members" : "Peers";
  $("network").replaceChildren(others.length ? table({ columns: ["address", "state"], rows: others }) : quiet("None."));
}

async function forever(work, after) {
  for (;;) {
    await work().catch(() => {});
    after?.();
    await new Promise((resume) => setTimeout(resume, PAUSE_MS));
  }
}

$("ask").onsubmit = (event) => (event.preventDefault(), run());
$("query").onkeydown = (event) => void (event.key === "Enter" && (event.ctrlKey || event.metaKey) && run());
$("as-table").onchange = $("as-graph").onchange = showAnswer;
$("language").onchange = () => {
  [drafts[language], language] = [$("query").value, $("language").value];
  $("query").value = drafts[language];
};
$("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", $("token").value.trim());
  $("login").hidden = true;
  run();
};
[$("language").value, $("query").value] = [language, drafts[language]];
run();
forever(showStatus);
forever(followChanges, () => ($("live").textContent = "not connected"));

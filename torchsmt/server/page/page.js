"use strict";

const element = id => document.getElementById(id);
let settings;
let latest = 0; // counts changes of the input, so that an answer to an older one is dropped
let timer;
let shown = { q: "", translation: "" };

function report(message, isError = false) {
  element("status").textContent = message;
  element("status").classList.toggle("error", isError);
}

function model() {
  return settings.models[element("model").selectedIndex];
}

async function post(route, parameters) {
  const { source, target } = model();
  const shared = { source, target, system: element("system").value, api_key: element("key").value };
  const response = await fetch(route, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ ...shared, ...parameters }),
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// Runs `then` with the answer, unless the input has changed meanwhile.
async function ask(route, parameters, then) {
  const asked = latest;
  try {
    const answer = await post(route, parameters);
    if (asked === latest) then(answer);
  } catch (error) {
    if (asked === latest) report(error.message, true);
  }
}

function show(q, translation) {
  shown = { q, translation };
  element("target").value = translation;
  element("explanation").hidden = true;
  updateButtons();
}

function updateButtons() {
  const text = element("target").value;
  element("why").disabled = !shown.q;
  element("correct").disabled = !shown.q || !text.trim() || text === shown.translation;
}

function translateSoon() {
  latest += 1;
  shown = { q: "", translation: "" };
  updateButtons();
  clearTimeout(timer);
  timer = setTimeout(() => {
    const q = element("source").value;
    report(q.trim() ? "Translating…" : "");
    if (!q.trim()) return show("", "");
    ask("translate", { q }, answer => {
      show(q, answer.translatedText);
      report("");
    });
  }, settings.frontendTimeout);
}

function explain() {
  report("Explaining…");
  ask("explain", { q: shown.q }, answer => {
    element("explanation").hidden = false;
    element("explanation").srcdoc = answer.html;
    report("");
  });
}

function correct() {
  const s = element("target").value;
  ask("suggest", { q: shown.q, s }, () => {
    show(shown.q, s);
    report("Learned.");
  });
}

function listSystems() {
  const { systems, defaultSystem } = model();
  element("system").replaceChildren(...systems.map(name => new Option(name)));
  element("system").value = defaultSystem;
  element("source").lang = model().source;
  element("target").lang = model().target;
}

async function start() {
  settings = await (await fetch("frontend/settings")).json();
  element("model").replaceChildren(...settings.models.map(each => new Option(each.name)));
  listSystems();
  element("key-field").hidden = !settings.keyRequired;
  element("correct").hidden = !settings.suggestions;
  element("target").readOnly = !settings.suggestions;
  if (settings.suggestions) element("target-label").textContent = "Translation, which you can correct";

  element("model").addEventListener("input", listSystems);
  for (const id of ["source", "model", "system", "key"]) {
    element(id).addEventListener("input", translateSoon);
  }
  element("target").addEventListener("input", updateButtons);
  element("why").addEventListener("click", explain);
  element("correct").addEventListener("click", correct);
  element("explanation").addEventListener("load", ({ target: frame }) => {
    frame.style.height = `${frame.contentDocument.body.scrollHeight + 4}px`;
  });
  translateSoon();
}

start().catch(error => report(error.message, true));

"use strict";
const byId = (id) => document.getElementById(id);
const audit = JSON.parse(byId("audit").textContent);
const items = document.querySelectorAll("template");
const { questions, choices } = audit;
const storageKey = `np-lightning ${audit.id}`;

// A press is the list of choices that it made: one, or several for "no to all these". Undo takes back one press.
let presses = [];
let shownItem = -1;

function load() {
  try {
    presses = JSON.parse(localStorage.getItem(storageKey)) ?? [];
  } catch {
    byId("no-storage").hidden = false;
  }
}

function keep() {
  try {
    localStorage.setItem(storageKey, JSON.stringify(presses));
  } catch {
    byId("no-storage").hidden = false;
  }
  show();
}

function place() {
  const answered = presses.flat().length;
  return { item: Math.floor(answered / questions.length), question: answered % questions.length };
}

function lastAnswer(item, question) {
  if (!presses.length) return "";
  const head = questions.at(question - 1).head;
  const press = presses.at(-1);
  const about = press.length > 1 ? ", the rest" : head === null ? "" : `, ${head}`;
  return `Item ${question ? item + 1 : item}${about}: ${choices[press[0]]}`;
}

function show() {
  const { item, question } = place();
  const isDone = item >= items.length;
  const stage = byId("item");
  byId("count").textContent = isDone ? `All ${items.length} done` : `Item ${item + 1} of ${items.length}`;
  Object.assign(byId("progress"), { max: items.length, value: item });
  byId("undo").disabled = byId("save").disabled = !presses.length;
  byId("done").hidden = !isDone;
  stage.hidden = byId("asking").hidden = isDone;
  byId("last").textContent = lastAnswer(item, question);
  byId("saved").textContent = "One step is left: save your answers, and send that file back.";
  const head = questions[question].head;
  byId("question").textContent = head === null ? "Which is it?" : `${head}?`;
  const rest = questions.slice(question + 1).map((own) => own.head);
  byId("to-come").textContent = rest.length ? `Then: ${rest.join(", ")}` : "";
  if (item !== shownItem) {
    shownItem = item;
    stage.replaceChildren(isDone ? "" : items[item].content.cloneNode(true));
    stage.classList.remove("zoomed");
    stage.scrollTo(0, 0);
    stage.querySelector("audio")?.play().catch(() => {}); // browsers allow sound only after a key or a tap
  }
  const hints = [
    stage.querySelector("img") && "Z zooms",
    stage.querySelector("audio") && "Space plays",
    stage.scrollHeight > stage.clientHeight && "There is more: ↓ scrolls",
  ];
  byId("hint").textContent = hints.filter(Boolean).join(" · ");
}

function press(made) {
  if (place().item >= items.length) return;
  if (!presses.length) byId("help").open = false;
  presses.push(made);
  keep();
}

function cell(text) {
  // The apostrophe keeps a spreadsheet from taking a class's name for a formula.
  return `"${text.replace(/^(?= *[=+\-@\t\r\n])/, "'").replaceAll('"', '""')}"`;
}

function save() {
  const columns = new Map(audit.columns.map(([name, cells]) => [name, [...cells]]));
  presses.flat().forEach((choice, at) => {
    columns.get(questions[at % questions.length].column)[Math.floor(at / questions.length)] = choices[choice];
  });
  const rows = [[...columns.keys()], ...[...items].map((_, row) => [...columns.values()].map((cells) => cells[row]))];
  const text = rows.map((row) => `${row.map(cell).join(",")}\r\n`).join("");
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: audit.file }).click();
  const left = items.length - place().item;
  byId(left ? "last" : "saved").textContent = left
    ? `Saved as ${audit.file}, with ${left} items still to answer.`
    : `Saved as ${audit.file}, among your downloads. Send that file back.`;
}

function zoom(event) {
  const stage = byId("item");
  const box = stage.getBoundingClientRect();
  const across = event ? (event.clientX - box.x) / box.width : 0.5;
  const down = event ? (event.clientY - box.y) / box.height : 0.5;
  stage.classList.toggle("zoomed");
  stage.scrollTo(across * (stage.scrollWidth - box.width), down * (stage.scrollHeight - box.height));
}

const actions = {
  undo: () => { presses.pop(); keep(); },
  rest: () => press(Array(questions.length - place().question).fill(choices.indexOf("no"))),
  restart: () => { if (confirm("Erase all your answers?")) { presses = []; keep(); } },
  save,
  finish: save,
};

document.addEventListener("click", (event) => {
  const button = event.target.closest("button");
  if (event.target.matches("#item img")) zoom(event);
  if (!button) return;
  if (button.dataset.choice) press([Number(button.dataset.choice)]);
  else actions[button.id]();
  if (event.detail) button.blur(); // or Space and Enter would give the same answer again
});

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const stage = byId("item");
  const page = 0.9 * stage.clientHeight;
  const scroll = {
    ArrowDown: [0, 80], ArrowUp: [0, -80], ArrowRight: [80, 0], ArrowLeft: [-80, 0],
    PageDown: [0, page], PageUp: [0, -page], End: [0, stage.scrollHeight], Home: [0, -stage.scrollHeight],
  }[event.key];
  // Digits, and letters on a keyboard without Latin ones, go by their place.
  const byPlace = /^(Digit|Numpad)\d$/.test(event.code) || /^[^\0-\x7f]$/.test(event.key);
  const typed = (byPlace ? event.code.at(-1) : event.key).toLowerCase();
  const key = { backspace: "u", "?": "c" }[typed] ?? typed;
  const button = [...document.querySelectorAll("[data-key]")].find((own) => key && own.dataset.key === key);
  const sound = stage.querySelector("audio");
  if (scroll) stage.scrollBy(...scroll);
  else if (event.repeat) return; // a key that is held down would answer items unseen
  else if (button) button.click();
  else if (key === "z") zoom();
  else if (key === "i") byId("help").open = !byId("help").open;
  else if (key === " " && sound && event.target === document.body) sound.paused ? sound.play() : sound.pause();
  else if (key === " " && event.target === document.body) stage.scrollBy(0, page);
  else return;
  event.preventDefault();
});

addEventListener("storage", () => { load(); show(); }); // the same page, in another tab
load();
byId("help").open = !presses.length;
show();

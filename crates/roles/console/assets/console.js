// @ts-check
// Live parts, chart tips and small comforts. Every page works without it, but for choosing files to publish.

const REFRESH_MS = 3000;
/** A refresh that takes longer than this makes the page say that it is out of date. */
const LATE_MS = 3000;
/** One that takes longer than this is given up, and tried again. */
const PATIENCE_MS = 30000;
const MAX_UPLOAD_BYTES = 20e6;

/** @param {string} selector @param {ParentNode} [within] @returns {HTMLElement[]} */
const all = (selector, within = document) => Array.from(within.querySelectorAll(selector));

/** @param {Event} event @param {string} selector @returns {HTMLElement | null} */
const closest = (event, selector) => (event.target instanceof Element ? event.target.closest(selector) : null);

/** Whether a form has been sent, and the page waits for the next one. */
let isLeaving = false;
/** Tells one showing of this page from the next, as when Back brings it up again. */
let showing = "";
addEventListener("pageshow", () => {
  isLeaving = false;
  showing = String(Math.random());
});

// A button in a live part, such as Drain, may be needed again after Back, and must then not count as a repeat.
document.addEventListener("formdata", (event) => {
  if (closest(event, "[data-live]")) event.formData.set("_showing", showing);
});

/** Each page has a token of its own, which would make every part with a button differ, so both get the same one.
 * That is the newest, since the user may have logged in again. Only while a form is on its way does the old one stay,
 * so that a second click is known as a repeat. @param {Document} newest */
function shareToken(newest) {
  const token = (isLeaving ? document : newest).querySelector("[name=_csrf]")?.getAttribute("value") ?? "";
  for (const input of [...all("[name=_csrf]"), ...all("[name=_csrf]", newest)]) input.setAttribute("value", token);
}

/** @param {Document} newest Its live parts are put in place, and the keyboard stays where it was. */
function replaceLiveParts(newest) {
  shareToken(newest);
  for (const part of all("[data-live]")) {
    const next = newest.getElementById(part.id);
    const isInUse = part.querySelector(":active") || (!getSelection()?.isCollapsed && getSelection()?.containsNode(part, true));
    if (!next || isInUse || next.innerHTML === part.innerHTML) continue;
    const stops = () => all("a, button", part);
    const focused = stops().findIndex((stop) => stop === document.activeElement);
    const label = document.activeElement?.closest("form")?.outerHTML;
    const scrolled = all(".scroll", part).map((box) => box.scrollLeft);
    part.replaceChildren(...next.childNodes);
    all(".scroll", part).forEach((box, at) => (box.scrollLeft = scrolled[at] ?? 0));
    // A button gets the keyboard back only if it still does the same thing.
    const stop = stops()[focused];
    if (stop?.closest("form")?.outerHTML === label) stop?.focus({ preventScroll: true });
  }
}

let refreshed = new Date();

/** Says that the page is out of date. It is not loaded again, which would lose what is typed. @param {(string | Node)[]} why */
function markOutOfDate(...why) {
  const notice = document.getElementById("offline");
  if (!notice) return;
  const next = document.createElement("p");
  next.append(`This page is out of date: it is as of ${refreshed.toISOString().slice(11, 19)} UTC. `, ...why);
  if (next.textContent !== notice.textContent) notice.replaceChildren(...next.childNodes);
  notice.hidden = false;
}

async function refresh() {
  const response = await fetch(location.href, { redirect: "manual", signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.type === "opaqueredirect") {
    const href = `/login?next=${encodeURIComponent(location.pathname + location.search)}`;
    const link = Object.assign(document.createElement("a"), { href, target: "_blank", textContent: "Log in again" });
    return markOutOfDate("Your session has ended. ", link, ", and it goes on.");
  }
  const newest = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!response.ok || !newest.querySelector("[data-live]")) {
    return markOutOfDate(newest.getElementById("problem")?.textContent ?? `The console's answer was ${response.status}.`);
  }
  replaceLiveParts(newest);
  refreshed = new Date();
  document.getElementById("offline")?.setAttribute("hidden", "");
}

async function keepLive() {
  if (document.hidden) return document.addEventListener("visibilitychange", keepLive, { once: true });
  const markSilent = () => markOutOfDate("The console does not answer.");
  const late = setTimeout(markSilent, LATE_MS);
  await refresh().catch(markSilent);
  clearTimeout(late);
  setTimeout(keepLive, REFRESH_MS);
}

/** The step of a chart that the pointer is over. @param {MouseEvent} event */
function stepAt(event) {
  const plot = closest(event, ".plot");
  const chart = plot?.parentElement;
  if (!plot || !chart) return null;
  const steps = (chart.dataset.tips ?? "").split(";");
  const box = plot.getBoundingClientRect();
  const at = Math.max(0, Math.min(steps.length - 1, Math.floor((steps.length * (event.clientX - box.left)) / box.width)));
  const length = Number(chart.dataset.step);
  return { chart, time: Number(chart.dataset.from) + at * length, length, values: steps[at] ? steps[at].split("|") : [] };
}

/** @param {number} seconds */
const utc = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 16);

const tip = Object.assign(document.createElement("div"), { className: "tip", hidden: true });
document.body.append(tip);

document.addEventListener("mousemove", (event) => {
  const step = stepAt(event);
  tip.hidden = !step?.values.length;
  if (!step || tip.hidden) return;
  const names = all(".legend span", step.chart);
  /** @param {string} className @param {string} textContent */
  const line = (className, textContent) => Object.assign(document.createElement("p"), { className, textContent });
  const values = step.values.map((value, at) => line(`c${at}`, `${names[at]?.textContent ?? ""} ${value}`));
  const mark = closest(event, ".mark")?.textContent;
  tip.replaceChildren(line("", mark ?? `${utc(step.time).replace("T", " ")} UTC`), ...values);
  tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 8)}px`;
  tip.style.top = `${event.clientY + 14}px`;
});

document.addEventListener("click", (event) => {
  const step = stepAt(event);
  if (step?.values.length && step.length > 60) {
    const url = new URL(location.href);
    url.searchParams.delete("range");
    url.searchParams.set("from", utc(step.time - 6 * step.length));
    url.searchParams.set("to", utc(step.time + 6 * step.length));
    location.assign(url);
  }
  if (closest(event, "[data-print]")) print();
  const row = closest(event, "[data-clear]")?.parentElement;
  for (const control of row ? all("input, select, textarea", row) : []) Object.assign(control, { value: "" });
});

/** A chosen folder stands for the folder's URL, so its own name is no part of a path. @param {File} file */
const pathOf = (file) => file.webkitRelativePath.split("/").slice(1).join("/") || file.name;

/** @param {File} file */
const isHidden = (file) => pathOf(file).split("/").some((name) => name.startsWith(".") && name !== ".well-known");

/** @param {File} file @returns {Promise<string>} */
function base64Of(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(String(reader.result).split("base64,")[1] ?? "");
    reader.onerror = () => reject(new Error(`${pathOf(file)} cannot be read.`));
    reader.readAsDataURL(file);
  });
}

/** @param {HTMLFormElement} form @param {string} name @returns {HTMLInputElement | null} */
const inputOf = (form, name) => form.querySelector(`input[name="${name}"]`);

/** The chosen files, as JSON. Of those that are to be left out, only the names leave the computer.
 * @param {HTMLFormElement} form @param {HTMLInputElement[]} choosers */
async function chosenFiles(form, choosers) {
  const files = choosers.flatMap((chooser) => Array.from(chooser.files ?? []));
  /** @param {File} file */
  const isSent = (file) => !(inputOf(form, "skip_hidden")?.checked && isHidden(file));
  if (files.filter(isSent).reduce((sum, file) => sum + file.size, 0) > MAX_UPLOAD_BYTES) throw new Error("These are more than 20 MB.");
  const entries = files.map(async (file) => ({ path: pathOf(file), base64: isSent(file) ? await base64Of(file) : "" }));
  return JSON.stringify(await Promise.all(entries));
}

/** Asks the form's question, if it has one. Without scripts the console asks it, on a page of its own. @param {HTMLFormElement} form */
function isAgreed(form) {
  const question = inputOf(form, "_question");
  const flag = inputOf(form, "_question_if")?.value;
  if (!question || (flag && !inputOf(form, flag)?.checked)) return true;
  const text = flag ? question.value.replace("{url}", () => inputOf(form, "url")?.value ?? "") : question.value;
  // A disabled field is not sent.
  question.disabled = confirm(text);
  return question.disabled;
}

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (!(form instanceof HTMLFormElement)) return;
  if (!isAgreed(form)) return event.preventDefault();
  isLeaving = true;
  if (event.submitter?.dataset.busy) event.submitter.textContent = event.submitter.dataset.busy;
  const choosers = all("[data-into]", form).filter((chooser) => chooser instanceof HTMLInputElement);
  const [first] = choosers;
  if (!first) return;
  event.preventDefault();
  try {
    form[first.dataset.into ?? ""].value = await chosenFiles(form, choosers);
    form.submit();
  } catch (error) {
    isLeaving = false;
    first.setCustomValidity(error instanceof Error ? error.message : String(error));
    first.reportValidity();
  }
});

/** @param {Element | null} [spared] */
function closePopups(spared) {
  for (const popup of all(".segments details[open]")) if (popup !== spared) popup.removeAttribute("open");
}

document.addEventListener("click", (event) => closePopups(closest(event, ".segments details")));
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") closePopups();
  // The form's first button only reviews again.
  const [apply] = all("button[value=apply]");
  if (event.key !== "Enter" || !apply || !closest(event, "[name=note]")) return;
  event.preventDefault();
  apply.click();
});

const here = new URL(location.href);
if (here.searchParams.has("done")) {
  here.searchParams.delete("done");
  history.replaceState(null, "", here);
}
all("[aria-invalid], .secret, .door input:not([type=hidden])")
  .sort((one, other) => Number(other.matches("[aria-invalid]")) - Number(one.matches("[aria-invalid]")))[0]
  ?.focus();
if (all("[data-live]").length) setTimeout(keepLive, REFRESH_MS);

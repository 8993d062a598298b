// @ts-check
// Live parts, chart tips and small comforts. Every page works without it, but for choosing files to publish.

const REFRESH_MS = 3000;

/** @param {string} selector @param {ParentNode} [within] @returns {HTMLElement[]} */
const all = (selector, within = document) => Array.from(within.querySelectorAll(selector));

/** @param {Event} event @param {string} selector @returns {HTMLElement | null} */
const closest = (event, selector) => (event.target instanceof Element ? event.target.closest(selector) : null);

/** Puts the page's newest live parts in place, and keeps the keyboard where it was. */
async function refresh() {
  const response = await fetch(location.href);
  if (response.redirected) return location.reload();
  const newest = new DOMParser().parseFromString(await response.text(), "text/html");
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

async function keepLive() {
  const notice = document.getElementById("offline");
  if (!document.hidden && notice) {
    notice.hidden = await refresh().then(() => true, () => false);
  }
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
  for (const control of row ? all("input, select", row) : []) Object.assign(control, { value: "" });
});

/** @param {File} file @returns {Promise<{ path: string, base64: string }>} */
function encoded(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve({ path: file.name, base64: String(reader.result).split("base64,")[1] ?? "" });
    reader.onerror = reject;
    reader.readAsDataURL(file);
  });
}

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (!(form instanceof HTMLFormElement)) return;
  if (form.dataset.confirm && !confirm(form.dataset.confirm)) return event.preventDefault();
  if (event.submitter?.dataset.busy) event.submitter.textContent = event.submitter.dataset.busy;
  const chooser = form.querySelector("[data-into]");
  if (!(chooser instanceof HTMLInputElement)) return;
  event.preventDefault();
  const files = Array.from(chooser.files ?? []);
  chooser.setCustomValidity(files.reduce((sum, file) => sum + file.size, 0) > 20e6 ? "These are more than 20 MB." : "");
  if (!chooser.reportValidity()) return;
  form[chooser.dataset.into ?? ""].value = JSON.stringify(await Promise.all(files.map(encoded)));
  form.submit();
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
